%% Emulated USB MIDI devices for the tests that run in the QEMU guest of scripts/with-alsa. Each
%% device is a Linux USB gadget, which scripts/usb-midi creates and the kernel's real USB audio
%% driver drives. The gadget side is the device's own end of the cable: a test reads there what the
%% device received, and writes there what it sends.
-module(midiio_usb).

-compile([export_all, nowarn_export_all]).

%% As `midiio_test:cases/2', for a module that needs a guest with one of these kernels. All devices
%% are unplugged after each case.
cases(Module, Backends, Kernels) ->
    case lists:member(os:getenv("MIDIIO_GUEST"), Kernels) of
        true ->
            [
                {setup, fun() -> ok end, fun(_) -> unplug_all() end, Case}
             || Case <- midiio_test:cases(Module, Backends)
            ];
        false ->
            midiio_test:skip(Module, "it needs scripts/with-alsa --guest")
    end.

%% Runs scripts/usb-midi, and returns its output.
usb_midi(Arguments) ->
    {0, Lines} = midiio_program:run("usb-midi", [lists:concat([Word]) || Word <- Arguments]),
    [binary_to_list(Line) || Line <- Lines].

gadget_dir(Number) -> lists:concat(["/sys/kernel/config/usb_gadget/g", Number]).

%% Creates a gadget unless it exists, and returns its number. A gadget cannot be created twice, so
%% the number is a hash of its description. `Copy' distinguishes identical devices.
define_gadget(Kind, Product, Serial, Copy) ->
    Number = erlang:phash2({Kind, Product, Serial, Copy}, 100000),
    case filelib:is_dir(gadget_dir(Number)) of
        true -> ok;
        false -> usb_midi([Kind, Number, Product, Serial])
    end,
    Number.

plug_synth() -> plug_device(make, "Synth").

%% This device accepts bytes only while its gadget side is being read.
plug_slow_synth() -> plug_device('make-tty', "Slow").

%% Plugs in a device, and waits until midiio lists it. `Kind' is a command of scripts/usb-midi.
plug_device(Kind, Product) ->
    Number = define_gadget(Kind, Product, "SN-" ++ Product, 0),
    [Card] = usb_midi([plug, Number, socket(Kind)]),
    Target = {device, #{serial => "SN-" ++ Product}},
    midiio_test:eventually(fun() ->
        {ok, Ports} = midiio:outputs(#{backend => alsa}),
        lists:member(list_to_binary(Product), [P || #{device := #{product := P}} <- Ports])
    end),
    #{number => Number, card => Card, target => Target}.

%% Each kind has its own USB socket, so that a test can plug in one of each.
socket(make) -> 0;
socket('make-tty') -> 1;
socket(make2) -> 2.

plug(Number, Socket) ->
    ok = file:write_file(gadget_dir(Number) ++ "/UDC", lists:concat(["dummy_udc.", Socket])).

unplug(Number) -> ok = file:write_file(gadget_dir(Number) ++ "/UDC", "\n").

unplug_all() ->
    [file:write_file(File, "\n") || File <- filelib:wildcard(gadget_dir("*/UDC"))],
    midiio_test:eventually(fun() -> filelib:wildcard("/proc/asound/card*/usbid") =:= [] end).

%% Returns the device file of the gadget side.
gadget_path(#{number := Number}) -> hd(usb_midi([far, Number])).

%% Reads one of the kernel driver's own counters, such as "Tx bytes".
driver_counter(#{card := Card}, Field) ->
    {ok, Status} = file:read_file("/proc/asound/card" ++ Card ++ "/midi0"),
    {match, [Count]} = re:run(Status, [Field, " *: (\\d+)"], [{capture, [1], binary}]),
    binary_to_integer(Count).

%% Starts recording what a slow synth receives. Pass the result to `captured/2'. The kernel keeps
%% what an earlier reader left unread, even across a replug, so that is flushed first.
start_capture(Device) ->
    Script =
        "exec <\"$0\"; stty raw -echo; perl -MPOSIX -e 'tcflush 0, TCIFLUSH' && echo ready;"
        " exec cat >\"$1\"",
    File = filename:join(midiio_test:scratch_dir(), "captured"),
    Reader = midiio_program:start("sh", ["-c", Script, gadget_path(Device), File]),
    <<"ready">> = midiio_program:read_line(Reader),
    {Reader, File}.

%% Waits until at least `Count' messages have been recorded, and returns all of them.
captured({_, File}, Count) ->
    Messages = fun() ->
        {ok, Bytes} = file:read_file(File),
        element(1, midiio_stream:feed(Bytes, midiio_stream:new()))
    end,
    midiio_test:eventually(fun() ->
        case length(Messages()) >= Count of
            true ->
                true;
            false ->
                timer:sleep(100),
                false
        end
    end),
    Messages().
