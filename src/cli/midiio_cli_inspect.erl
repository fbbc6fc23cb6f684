%% @private The commands that ask: `list', `identify' and `doctor'.
-module(midiio_cli_inspect).

-export([list/2, identify/2, doctor/2, version/0]).

-import(midiio_cli_terminal, [print/2, ok/1, fail/2]).

-spec list([string()], midiio_cli:flags()) -> ok.
list([], #{json := true}) ->
    Keys = [id, name, direction, backend, hardware, device, midi2, group],
    Fields = fun(Port) ->
        [{Key, maps:get(Key, Port)} || Key <- Keys]
    end,
    lists:foreach(
        fun(Port) -> midiio_cli_terminal:json(Fields(Port)) end,
        lists:flatmap(fun midiio_cli_ports:list/1, [input, output])
    );
list([], _) ->
    [Inputs, Outputs] = [midiio_cli_ports:list(Direction) || Direction <- [input, output]],
    Width = lists:max([0 | [string:length(Id) || #{id := Id} <- Inputs ++ Outputs]]),
    section("Inputs (to receive from):", Inputs, Width),
    section("Outputs (to send to):", Outputs, Width).

section(Title, Ports, Width) ->
    print(Title, []),
    _ = [print("  none", []) || Ports =:= []],
    lists:foreach(
        fun(#{id := Id, name := Name} = Port) ->
            print("  ~ts  ~ts~ts", [string:pad(Id, Width), Name, hardware(Port)])
        end,
        Ports
    ).

hardware(#{hardware := true, device := Device}) ->
    Facts = [
        [", ", atom_to_list(Key), " ", Text]
     || Key <- [serial, socket], #{Key := Text} <- [Device]
    ],
    ["  (hardware", Facts, ")"];
hardware(#{}) ->
    "".

-spec identify([string()], midiio_cli:flags()) -> ok.
identify([Port], Flags) ->
    identify([Port, Port], Flags);
identify([Port, ReplyPort], Flags) ->
    Out = midiio_cli_ports:open(output, Port, #{}),
    In = midiio_cli_ports:open(input, ReplyPort, #{active => false}),
    Timeout = maps:get(timeout, Flags, 2000),
    Ask = fun() -> midiio_sysex:identify(Out, In, Timeout) end,
    case midiio_cli_ports:unless_interrupted(Out, Ask, fun() -> ok end) of
        {error, timeout} ->
            fail(
                "no answer in ~B ms; check that the device's output leads to ~ts",
                [Timeout, midiio_cli_ports:name(In)]
            );
        Result ->
            #{device := Device} = Identity = ok(Result),
            print("device ~B: ~s", [Device, midiio_cli_words:identity(Identity)]),
            Lines = midiio_cli_words:identity_in_full(Identity),
            lists:foreach(fun(Line) -> midiio_cli_terminal:note("  ~s", [Line]) end, Lines)
    end.

-spec version() -> string().
version() ->
    case application:load(midiio) of
        ok -> ok;
        {error, {already_loaded, _}} -> ok
    end,
    {ok, Version} = application:get_key(midiio, vsn),
    Version.

-spec doctor([string()], midiio_cli:flags()) -> ok.
doctor(Ports, #{'self-test' := true}) ->
    midiio_cli_self_test:run(Ports, version());
doctor([_ | _], _) ->
    midiio_cli_terminal:misuse("doctor takes ports only with --self-test", []);
doctor([], #{backend := Backend}) ->
    examine(Backend) orelse fail("the ~s backend does not work", [Backend]),
    ok;
doctor([], _) ->
    Default = midiio_options:backend(#{}),
    case [Backend || Backend <- midiio_options:backend_names(), examine(Backend)] -- [serial] of
        [loopback] ->
            print("No MIDI system works, so no other program or USB device can be reached.", []);
        [First | _] = Working ->
            case lists:member(Default, Working) of
                true -> print("The default is ~s.", [Default]);
                false -> print("The default is ~s, so use --backend ~s.", [Default, First])
            end
    end.

examine(Backend) ->
    case {midiio:inputs(#{backend => Backend}), midiio:outputs(#{backend => Backend})} of
        {{ok, Inputs}, {ok, Outputs}} ->
            Advice = [
                "; plug in a device, or start a synthesizer"
             || Backend =/= loopback, Backend =/= serial, not lists:any(fun can_sound/1, Outputs)
            ],
            print(
                "~-9s works: ~B in, ~B out~s", [Backend, length(Inputs), length(Outputs), Advice]
            ),
            _ = [print("~-9s MIDI 2.0: ~ts", ["", packets()]) || Backend =:= alsa],
            true;
        {First, Second} ->
            [Reason | _] = [Reason || {error, Reason} <- [First, Second]],
            print("~-9s does not work: ~ts", [Backend, midiio:format_error(Reason)]),
            false
    end.

packets() ->
    case midiio:open_output({virtual, "doctor"}, #{backend => alsa, wire => ump}) of
        {ok, Out} ->
            midiio:close(Out),
            "the kernel can carry it";
        {error, Reason} ->
            midiio:format_error(Reason)
    end.

can_sound(#{name := Name}) -> string:prefix(Name, "Midi Through") =:= nomatch.
