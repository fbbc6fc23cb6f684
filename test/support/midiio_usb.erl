%% USB devices in the guest, under the kernel's own driver. Each is unplugged when its test ends.
-module(midiio_usb).

-compile([export_all, nowarn_export_all]).

%% The cases of a module that needs a guest with one of these kernels.
cases(Module, Backends, Kernels) ->
    case lists:member(os:getenv("MIDIIO_GUEST"), Kernels) of
        true ->
            [
                {setup, fun() -> ok end, fun(_) -> unplug_all() end, Case}
             || Case <- midiio_test:cases(Module, Backends)
            ];
        false ->
            midiio_test:skipped(Module, "it needs scripts/with-alsa --guest")
    end.

tool(Arguments) ->
    {0, Lines} = midiio_program:run("usb-midi", [lists:concat([Word]) || Word <- Arguments]),
    [binary_to_list(Line) || Line <- Lines].

gadget(Number) -> lists:concat(["/sys/kernel/config/usb_gadget/g", Number]).

%% A gadget can't be made twice, so each kind has its own number.
define(Kind, Product, Serial, Copy) ->
    Number = erlang:phash2({Kind, Product, Serial, Copy}, 100000),
    filelib:is_dir(gadget(Number)) orelse tool([Kind, Number, Product, Serial]),
    Number.

synth() -> plugged(make, "Synth").

%% It takes bytes only while its far side is read.
slow_synth() -> plugged('make-tty', "Slow").

plugged(Kind, Product) ->
    Number = define(Kind, Product, "SN-" ++ Product, 0),
    [Card] = tool([plug, Number, maps:get(Kind, #{make => 0, 'make-tty' => 1, make2 => 2})]),
    Target = {device, #{serial => "SN-" ++ Product}},
    midiio_test:eventually(fun() ->
        {ok, Ports} = midiio:outputs(#{backend => alsa}),
        lists:member(list_to_binary(Product), [P || #{device := #{product := P}} <- Ports])
    end),
    #{number => Number, card => Card, target => Target}.

plug(Number, Socket) ->
    ok = file:write_file(gadget(Number) ++ "/UDC", lists:concat(["dummy_udc.", Socket])).

unplug(Number) -> ok = file:write_file(gadget(Number) ++ "/UDC", "\n").

unplug_all() ->
    [file:write_file(File, "\n") || File <- filelib:wildcard(gadget("*/UDC"))],
    midiio_test:eventually(fun() -> filelib:wildcard("/proc/asound/card*/usbid") =:= [] end).

far(#{number := Number}) -> hd(tool([far, Number])).

%% A count of the driver's own, such as "Tx bytes".
count(#{card := Card}, Field) ->
    {ok, Status} = file:read_file("/proc/asound/card" ++ Card ++ "/midi0"),
    {match, [Count]} = re:run(Status, [Field, " *: (\\d+)"], [{capture, [1], binary}]),
    binary_to_integer(Count).

%% Reads the far side of a slow synth from now on. `heard/2' gives the bytes. The kernel keeps
%% what an earlier reader left unread, even through a replugging, so that is flushed.
listen(Device) ->
    Script =
        "exec <\"$0\"; stty raw -echo; perl -MPOSIX -e 'tcflush 0, TCIFLUSH' && echo ready;"
        " exec cat >\"$1\"",
    File = filename:join(midiio_test:scratch_dir(), "heard"),
    Reader = midiio_program:start("sh", ["-c", Script, far(Device), File]),
    <<"ready">> = midiio_program:line(Reader),
    {Reader, File}.

heard({_, File}, Count) ->
    Messages = fun() ->
        {ok, Bytes} = file:read_file(File),
        element(1, midiio_stream:feed(Bytes, midiio_stream:new()))
    end,
    midiio_test:eventually(fun() -> length(Messages()) >= Count orelse timer:sleep(100) end),
    Messages().
