%% Calls every exported function with arbitrary terms. It must return or raise, and the VM must live.
-module(midiio_any_term_tests).
-include_lib("proper/include/proper.hrl").
-include("../support/midiio_test.hrl").

%% OTP calls these, and users don't.
-define(CALLBACKS, [
    module_info, behaviour_info, init, handle_call, handle_cast, handle_info, terminate
]).
-define(SERVERS, [midiio_player, midiio_recorder, midiio_clock]).
-define(FILE_FUNCTIONS, [read, write, read_file, write_file, salvage_file]).

any_term_test_() ->
    Tests = [
        {lists:concat([M, ":", F, "/", A]), midiio_test:isolated(fun() -> survives(M, F, A) end)}
     || M <- [midiio_nif | public_modules()],
        {F, A} <- M:module_info(exports),
        not lists:member(F, ?CALLBACKS)
    ],
    {setup, fun confine/0, fun release/1, Tests}.

%% Private modules are in the folders below `src'.
public_modules() ->
    Sources = filelib:wildcard(filename:join([midiio_test:root(), "src", "*.erl"])),
    [_ | _] = [list_to_atom(filename:basename(Source, ".erl")) || Source <- Sources].

%% Arbitrary names must reach no real device, and arbitrary paths no real file.
confine() ->
    _ = application:load(midiio),
    ok = application:set_env(midiio, backend, {loopback, ?MODULE}),
    ok = logger:set_module_level(midiio_port, none),
    {ok, Home} = file:get_cwd(),
    ok = file:set_cwd(midiio_test:scratch_dir()),
    Home.

release(Home) ->
    ok = file:set_cwd(Home),
    application:unset_env(midiio, backend).

%% Plain `any()' would hardly ever get past the first check. A `{live, _}' becomes a real value.
argument() ->
    Keys = [
        active, format, ignore, channels, max_queue, max_sysex, sysex, ump, group, protocol, linger,
        sysex_rate, client_name, name, id, target, direction, reset_controllers, song, output, input,
        inputs, speed, loop, tempo, division, tracks, pairs
    ],
    Words = [
        true, false, once, full, all, none, input, output, now, check, midi1, midi2, clock, scan,
        feed, encode, unpack, from_bytes
    ],
    Small =
        oneof([range(-1, 17), largeint(), 1 bsl 64, elements(Words), midiio_generators:noise()]),
    Live = {live, elements([input, output, closed, stream, assembler, translator, self, song, own])},
    Options = resize(2, list({elements(Keys), oneof([Small, list(Small), Live])})),
    Tags = elements([virtual, id, note_on, sysex, midi2, sysex7, raw, mmc, rpn]),
    Wires = [midiio_generators:wire(), list(midiio_generators:wire()), midiio_generators:words()],
    frequency([
        {3, resize(6, any())},
        {4, Live},
        {2, {live, own}},
        {3, Small},
        {2, oneof(Wires)},
        {2, ?LET(Pairs, Options, maps:from_list(Pairs))},
        {2, ?LET({Tag, Fields}, {Tags, resize(4, list(Small))}, list_to_tuple([Tag | Fields]))}
    ]).

survives(Module, Function, Arity) ->
    midiio_test:holds(
        ?FORALL(
            Arguments,
            vector(Arity, argument()),
            is_allowed(Module, outcome(Module, Function, Arguments))
        ),
        150
    ),
    nothing_more(element(2, pair(loopback))).

is_allowed(_, returned) ->
    true;
is_allowed(_, {error, badarg}) ->
    true;
is_allowed(midiio_nif, {error, Reason}) ->
    Reason =/= nif_panicked;
is_allowed(Module, {exit, Reason}) ->
    lists:member(Module, ?SERVERS) andalso is_missing_server(Reason);
is_allowed(_, Outcome) ->
    io:format("~P~n", [Outcome, 30]),
    false.

%% This is how OTP reports a call to a server that isn't there.
is_missing_server(noproc) -> true;
is_missing_server(calling_self) -> true;
is_missing_server({nodedown, _}) -> true;
is_missing_server({Reason, {Module, _, _}}) when Module =:= gen_server; Module =:= sys ->
    is_missing_server(Reason);
is_missing_server(_) -> false.

outcome(Module, Function, Arguments) ->
    Test = self(),
    {Pid, Monitor} = spawn_monitor(fun() ->
        Live = [harmless(Function, live(Module, Argument)) || Argument <- Arguments],
        Test ! {ports, self(), midiio:opened()},
        Outcome =
            try apply(Module, Function, Live) of
                _ -> returned
            catch
                Class:Reason -> {Class, Reason}
            end,
        %% Linked servers end with this process, and log nothing for this reason.
        exit({shutdown, Outcome})
    end),
    {ports, Pid, Ports} = ?await({ports, Pid, _}),
    %% A call such as `recv' may wait on a port, but it must return once that port is closed.
    case await_outcome(Monitor, 20) of
        still_running ->
            lists:foreach(fun midiio:close/1, Ports),
            await_outcome(Monitor, ?PATIENCE);
        Outcome ->
            Outcome
    end.

await_outcome(Monitor, Timeout) ->
    receive
        {'DOWN', Monitor, _, _, {shutdown, Outcome}} -> Outcome;
        {'DOWN', Monitor, _, _, Reason} -> {killed, Reason}
    after Timeout -> still_running
    end.

harmless(Function, Argument) ->
    case lists:member(Function, ?FILE_FUNCTIONS) andalso path_parts(Argument) of
        [Name] when Name =/= "/", Name =/= <<"/">> -> Argument;
        [_ | _] -> "plain";
        _ -> Argument
    end.

path_parts(Argument) ->
    try
        filename:split(Argument)
    catch
        error:_ -> not_a_path
    end.

live(Module, {live, own}) -> own_value(Module);
live(_, {live, Kind}) -> live(Kind);
live(Module, #{} = Options) -> maps:map(fun(_, Value) -> live(Module, Value) end, Options);
live(_, Term) -> Term.

live(input) -> element(1, pair(loopback));
live(output) -> element(2, pair(loopback));
live(closed) -> hd([In || {In, _} <- [pair(loopback)], ok =:= midiio:close(In)]);
live(stream) -> midiio_stream:new();
live(assembler) -> midiio_ump_assembler:new();
live(translator) -> midiio_ump_translator:new(midi2);
live(song) -> #{format => 0, division => 96, tracks => [[{0, {note_on, 0, 60, 1}}, {96, {note_off, 0, 60, 0}}]]};
live(self) -> self().

%% The kind of value that the module's own functions work on.
own_value(midiio_player) -> start(midiio_player, #{song => live(song), output => live(output)});
own_value(midiio_recorder) -> start(midiio_recorder, #{inputs => [{virtual, name()}]});
own_value(midiio_clock) -> start(midiio_clock, #{output => live(output)});
own_value(midiio_controller) -> midiio_controller:new();
own_value(midiio_tempo) -> midiio_tempo:new();
own_value(midiio_file) -> live(song);
own_value(midiio_port) -> #{name => any_term_port, direction => output, target => {virtual, name()}};
own_value(_) -> element(2, {ok, _} = midiio:open_track(live(output))).

start(Module, Spec) -> element(2, {ok, _} = Module:start_link(Spec)).
