%% Calls every exported function of the public modules and the NIF with arbitrary terms. Each call
%% must return or raise an expected exception, and the VM must survive. It needs PropEr, and uses
%% only the `loopback' backend.
-module(midiio_any_term_tests).
-include_lib("proper/include/proper.hrl").
-include("../support/midiio_test.hrl").

%% These are callbacks for OTP, and not part of the API.
-define(CALLBACKS, [
    module_info, behaviour_info, init, handle_call, handle_cast, handle_info, terminate
]).
-define(SERVERS, [midiio_player, midiio_recorder, midiio_clock]).
-define(FILE_FUNCTIONS, [read, write, read_file, write_file, salvage_file]).

any_term_test_() ->
    Tests = [
        {lists:concat([M, ":", F, "/", A]), midiio_test:isolate(fun() -> survives(M, F, A) end)}
     || M <- [midiio_nif | public_modules()],
        {F, A} <- M:module_info(exports),
        not lists:member(F, ?CALLBACKS)
    ],
    {setup, fun enter_sandbox/0, fun leave_sandbox/1, Tests}.

%% Private modules are in the folders below `src'.
public_modules() ->
    Sources = filelib:wildcard(filename:join([midiio_test:root(), "src", "*.erl"])),
    [_ | _] = [list_to_atom(filename:basename(Source, ".erl")) || Source <- Sources].

%% Keeps arbitrary names away from real devices, and arbitrary paths away from real files.
enter_sandbox() ->
    _ = application:load(midiio),
    ok = application:set_env(midiio, backend, {loopback, ?MODULE}),
    ok = logger:set_module_level(midiio_port, none),
    {ok, OldCwd} = file:get_cwd(),
    ok = file:set_cwd(midiio_test:scratch_dir()),
    OldCwd.

leave_sandbox(OldCwd) ->
    ok = file:set_cwd(OldCwd),
    application:unset_env(midiio, backend).

%% Plain `any()' would rarely pass a function's first check, so this also generates plausible
%% arguments. `resolve/2' later replaces each `{live, Kind}' with a real port or state.
argument() ->
    Keys = [
        active, format, ignore, channels, max_queue, max_sysex, sysex, ump, group, protocol, linger,
        sysex_rate, client_name, name, id, target, direction, reset_controllers, song, output,
        input, inputs, speed, loop, tempo, division, tracks, pairs, from, to, max_events, late
    ],
    Words = [
        true, false, once, full, all, none, input, output, now, check, midi1, midi2, clock, scan,
        feed, encode, unpack, from_bytes
    ],
    Small =
        oneof([range(-1, 17), largeint(), 1 bsl 64, elements(Words), midiio_generators:noise()]),
    Live =
        {live, elements([input, output, closed, stream, assembler, translator, self, song, own])},
    Options = resize(2, list({elements(Keys), oneof([Small, list(Small), Live])})),
    Tags = elements([virtual, id, note_on, sysex, midi2, sysex7, raw, mmc, rpn, tick, beat, bar]),
    Messages = [
        midiio_generators:encoded_message(),
        list(midiio_generators:encoded_message()),
        midiio_generators:words()
    ],
    frequency([
        {3, resize(6, any())},
        {4, Live},
        {2, {live, own}},
        {3, Small},
        {2, oneof(Messages)},
        {2, ?LET(Pairs, Options, maps:from_list(Pairs))},
        {2, ?LET({Tag, Fields}, {Tags, resize(4, list(Small))}, list_to_tuple([Tag | Fields]))}
    ]).

survives(Module, Function, Arity) ->
    midiio_test:check_property(
        ?FORALL(
            Arguments,
            vector(Arity, argument()),
            is_allowed(Module, outcome(Module, Function, Arguments))
        ),
        150
    ),
    assert_no_more(element(2, open_pair(loopback))).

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
        Live = [sandbox_path(Function, resolve(Module, Argument)) || Argument <- Arguments],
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
            await_outcome(Monitor, ?TIMEOUT);
        Outcome ->
            Outcome
    end.

await_outcome(Monitor, Timeout) ->
    receive
        {'DOWN', Monitor, _, _, {shutdown, Outcome}} -> Outcome;
        {'DOWN', Monitor, _, _, Reason} -> {killed, Reason}
    after Timeout -> still_running
    end.

%% Replaces a path that could lead out of the temporary folder.
sandbox_path(Function, Argument) ->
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

resolve(Module, {live, own}) -> own_value(Module);
resolve(_, {live, Kind}) -> live(Kind);
resolve(Module, #{} = Options) -> maps:map(fun(_, Value) -> resolve(Module, Value) end, Options);
resolve(_, Term) -> Term.

live(input) -> element(1, open_pair(loopback));
live(output) -> element(2, open_pair(loopback));
live(closed) ->
    {In, _} = open_pair(loopback),
    ok = midiio:close(In),
    In;
live(stream) -> midiio_stream:new();
live(assembler) -> midiio_ump_assembler:new();
live(translator) -> midiio_ump_translator:new(midi2);
live(song) ->
    Track = [{0, {note_on, 0, 60, 1}}, {96, {note_off, 0, 60, 0}}],
    #{format => 0, division => 96, tracks => [Track]};
live(self) -> self().

%% Returns the kind of value on which the module's functions operate.
own_value(midiio_player) -> start(midiio_player, #{song => live(song), output => live(output)});
own_value(midiio_recorder) -> start(midiio_recorder, #{inputs => [{virtual, unique_name()}]});
own_value(midiio_clock) -> start(midiio_clock, #{output => live(output)});
own_value(midiio_controller) -> midiio_controller:new();
own_value(midiio_tempo) -> midiio_tempo:new();
own_value(midiio_file) -> live(song);
own_value(midiio_port) ->
    #{name => any_term_port, direction => output, target => {virtual, unique_name()}};
own_value(_) -> element(2, {ok, _} = midiio:open_track(live(output))).

start(Module, Spec) -> element(2, {ok, _} = Module:start_link(Spec)).
