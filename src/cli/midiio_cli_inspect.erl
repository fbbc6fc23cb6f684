%% @private The commands that report on the system and its devices: `list', `identify' and `doctor'.
%% The self-test of `doctor' is in `midiio_cli_self_test'.
-module(midiio_cli_inspect).

-export([list/2, identify/2, doctor/2, version/0]).

-import(midiio_cli_terminal, [print/2, inform/2, or_fail/1, fail/2]).

-define(DEFAULT_IDENTIFY_TIMEOUT_MS, 2000).

-spec version() -> string().
version() ->
    case application:load(midiio) of
        ok -> ok;
        {error, {already_loaded, _}} -> ok
    end,
    {ok, Version} = application:get_key(midiio, vsn),
    Version.

%%% list

-spec list([string()], midiio_cli:flags()) -> ok.
list([], Flags) ->
    Inputs = midiio_cli_ports:list(input),
    Outputs = midiio_cli_ports:list(output),
    case Flags of
        #{json := true} ->
            lists:foreach(fun print_port_as_json/1, Inputs ++ Outputs);
        #{} ->
            Ids = [midiio_cli_text:escape(Id) || #{id := Id} <- Inputs ++ Outputs],
            IdWidth = lists:max([0 | lists:map(fun string:length/1, Ids)]),
            print("Inputs (to receive from):", []),
            print_ports(Inputs, IdWidth),
            print("Outputs (to send to):", []),
            print_ports(Outputs, IdWidth)
    end.

print_port_as_json(Port) ->
    Keys = [id, name, direction, backend, hardware, device, midi2, group],
    midiio_cli_terminal:json([{Key, maps:get(Key, Port)} || Key <- Keys]).

print_ports([], _) ->
    print("  none", []);
print_ports(Ports, IdWidth) ->
    lists:foreach(
        fun(#{id := Id, name := Name} = Port) ->
            PaddedId = string:pad(midiio_cli_text:escape(Id), IdWidth),
            print("  ~ts  ~ts~ts", [PaddedId, Name, hardware_suffix(Port)])
        end,
        Ports
    ).

hardware_suffix(#{hardware := true, device := Device}) ->
    Details = [
        [", ", atom_to_list(Key), " ", maps:get(Key, Device)]
     || Key <- [serial, socket], is_map_key(Key, Device)
    ],
    ["  (hardware", Details, ")"];
hardware_suffix(#{}) ->
    "".

%%% identify

-spec identify([string()], midiio_cli:flags()) -> ok.
identify([Port], Flags) ->
    identify([Port, Port], Flags);
identify([Port, ReplyPort], Flags) ->
    Out = midiio_cli_ports:open(output, Port, #{}),
    In = midiio_cli_ports:open(input, ReplyPort, #{active => false}),
    Timeout = maps:get(timeout, Flags, ?DEFAULT_IDENTIFY_TIMEOUT_MS),
    Request = fun() -> midiio_sysex:identify(Out, In, Timeout) end,
    case midiio_cli_ports:run_interruptibly(Out, Request, fun() -> ok end) of
        {error, timeout} ->
            fail(
                "no answer in ~B ms; check that the device's output leads to ~ts",
                [Timeout, midiio_cli_ports:name(In)]
            );
        Result ->
            print_identity(or_fail(Result))
    end.

print_identity(#{device := DeviceId} = Identity) ->
    print("device ~B: ~s", [DeviceId, midiio_cli_format:identity(Identity)]),
    Details = midiio_cli_format:identity_details(Identity),
    lists:foreach(fun(Line) -> inform("  ~s", [Line]) end, Details).

%%% doctor

-spec doctor([string()], midiio_cli:flags()) -> ok.
doctor(Ports, #{'self-test' := true}) ->
    midiio_cli_self_test:run(Ports, version());
doctor([_ | _], _) ->
    midiio_cli_terminal:usage_error("doctor takes ports only with --self-test", []);
doctor([], #{backend := Backend}) ->
    case check_backend(Backend) of
        true -> ok;
        false -> fail("the ~s backend does not work", [Backend])
    end;
doctor([], _) ->
    Default = midiio_options:backend(#{}),
    Working = lists:filter(fun check_backend/1, midiio_options:backend_names()),
    case [Backend || Backend <- Working, not needs_naming(Backend)] of
        [loopback] ->
            print("No MIDI system works, so no other program or USB device can be reached.", []);
        [First | _] ->
            case lists:member(Default, Working -- [serial]) of
                true -> print("The default is ~s.", [Default]);
                false -> print("The default is ~s, so use --backend ~s.", [Default, First])
            end
    end.

%% These backends work on any machine, and reach only what the user names.
needs_naming(Backend) -> Backend =:= serial orelse midiio_network_options:is_network(Backend).

%% Prints the state of a backend, and returns whether it works.
check_backend(Backend) ->
    Listing = midiio_cli_ports:listing_options(#{backend => Backend}),
    case {midiio:inputs(Listing), midiio:outputs(Listing)} of
        {{ok, Inputs}, {ok, Outputs}} ->
            print(
                "~-9s works: ~B in, ~B out~s",
                [Backend, length(Inputs), length(Outputs), advice(Backend, Outputs)]
            ),
            print_ump_support(Backend),
            true;
        {{error, Reason}, _} ->
            print_backend_error(Backend, Reason),
            false;
        {_, {error, Reason}} ->
            print_backend_error(Backend, Reason),
            false
    end.

print_backend_error(Backend, Reason) ->
    print("~-9s does not work: ~ts", [Backend, midiio:format_error(Reason)]).

advice(loopback, _) ->
    "";
advice(Backend, Outputs) ->
    case needs_naming(Backend) orelse lists:any(fun may_make_sound/1, Outputs) of
        true -> "";
        false -> "; plug in a device, or start a synthesizer"
    end.

%% ALSA's Midi Through port only passes on what it is sent.
may_make_sound(#{name := Name}) -> string:prefix(Name, "Midi Through") =:= nomatch.

print_ump_support(alsa) ->
    Support =
        case midiio:open_output({virtual, "doctor"}, #{backend => alsa, wire => ump}) of
            {ok, Out} ->
                midiio:close(Out),
                "the kernel can carry it";
            {error, Reason} ->
                midiio:format_error(Reason)
        end,
    print("~-9s MIDI 2.0: ~ts", ["", Support]);
print_ump_support(_) ->
    ok.
