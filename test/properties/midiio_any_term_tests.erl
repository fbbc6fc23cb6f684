%% Every exported function, with arbitrary terms: it returns or raises, and the VM lives.
-module(midiio_any_term_tests).
-include_lib("proper/include/proper.hrl").
-include("../support/midiio_test.hrl").

-define(PUBLIC, [
    midiio, midiio_message, midiio_stream, midiio_ump, midiio_ump_assembler, midiio_ump_translator,
    midiio_sysex, midiio_sysex_universal
]).

any_term_test_() ->
    Functions = [
        {M, F, A}
     || M <- [midiio_nif | ?PUBLIC],
        {F, A} <- M:module_info(exports), F =/= module_info, F =/= behaviour_info
    ],
    Tests = [
        {lists:concat([M, ":", F, "/", A]), midiio_test:isolated(fun() -> survives(M, F, A) end)}
     || {M, F, A} <- [{midiio_port, child_spec, 1} | Functions]
    ],
    {setup, fun confine/0, fun release/1, Tests}.

%% Arbitrary names must reach no real device, and arbitrary paths no real file.
confine() ->
    _ = application:load(midiio),
    ok = application:set_env(midiio, backend, {loopback, ?MODULE}),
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
        sysex_rate, client_name, name, id, target, direction
    ],
    Words = [
        true, false, once, full, all, none, input, output, now, check, midi1, midi2, clock, scan,
        feed, encode, unpack, from_bytes
    ],
    Small =
        oneof([range(-1, 17), largeint(), 1 bsl 64, elements(Words), midiio_generators:noise()]),
    frequency([
        {3, resize(6, any())},
        {4, {live, elements([input, output, closed, stream, assembler, translator, self])}},
        {3, Small},
        {
            2,
            oneof([
                midiio_generators:wire(), list(midiio_generators:wire()), midiio_generators:words()
            ])
        },
        {
            2,
            ?LET(
                Pairs,
                resize(2, list({elements(Keys), oneof([Small, list(Small)])})),
                maps:from_list(Pairs)
            )
        },
        {
            2,
            ?LET(
                {Tag, Fields},
                {
                    elements([virtual, id, note_on, sysex, midi2, sysex7, raw, mmc]),
                    resize(4, list(Small))
                },
                list_to_tuple([Tag | Fields])
            )
        }
    ]).

survives(Module, Function, Arity) ->
    Allowed = fun
        (returned) -> true;
        ({error, badarg}) -> true;
        ({error, Reason}) -> Module =:= midiio_nif andalso Reason =/= nif_panicked;
        (_) -> false
    end,
    midiio_test:holds(
        ?FORALL(
            Arguments, vector(Arity, argument()), Allowed(outcome(Module, Function, Arguments))
        ),
        150
    ),
    nothing_more(element(2, pair(loopback))).

%% A call that waits, as `recv' does with a large time-out, is a call that would return.
outcome(Module, Function, Arguments) ->
    {Pid, Monitor} = spawn_monitor(fun() ->
        Live = [harmless(Function, live(Argument)) || Argument <- Arguments],
        try apply(Module, Function, Live) of
            _ -> exit(returned)
        catch
            Class:Reason -> exit({Class, Reason})
        end
    end),
    await(Pid, Monitor).

await(Pid, Monitor) ->
    receive
        {'DOWN', Monitor, _, _, Outcome} -> Outcome
    after 20 ->
        process_info(Pid, status) =:= {status, waiting} andalso exit(Pid, returned),
        await(Pid, Monitor)
    end.

harmless(Function, Argument) when Function =:= read_file; Function =:= write_file ->
    case catch filename:split(Argument) of
        [Name] when Name =/= "/", Name =/= <<"/">> -> Argument;
        [_ | _] -> "plain";
        _ -> Argument
    end;
harmless(_, Argument) ->
    Argument.

live({live, input}) -> element(1, pair(loopback));
live({live, output}) -> element(2, pair(loopback));
live({live, closed}) -> hd([In || {In, _} <- [pair(loopback)], ok =:= midiio:close(In)]);
live({live, stream}) -> midiio_stream:new();
live({live, assembler}) -> midiio_ump_assembler:new();
live({live, translator}) -> midiio_ump_translator:new(midi2);
live({live, self}) -> self();
live(Term) -> Term.
