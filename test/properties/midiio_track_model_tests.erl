%% A model-based test of tracks on a supervised output, with PropEr on `loopback'. After each random
%% step the synth must have received exactly what the model predicts: no note outlasts the last
%% track that holds it, and closing one track never ends another's note.
-module(midiio_track_model_tests).
-include_lib("proper/include/proper.hrl").
-include("../support/midiio_test.hrl").

%% `held' maps each open track to the notes and pedals that it holds, and track 0 is the output
%% itself. A note appears once for each note-on that has had no note-off. `scheduled' counts each
%% track's scheduled messages.
-record(model, {plugged = true, held = #{0 => []}, scheduled = #{}}).

model_test_() -> midiio_test:cases(?MODULE, [loopback]).

tracks_behave_as_the_model_case(_) ->
    Synth = #{name => synth, direction => output, target => "Model synth"},
    midiio_port_tests:with_ports(loopback, [Synth], fun() ->
        midiio_test:check_property(?FORALL(Steps, resize(60, list(step())), run(Steps)), 200)
    end).

step() ->
    {Track, Key} = {range(0, 3), oneof([{note, range(60, 62)}, {pedal, elements([64, 66, 69])}])},
    frequency([
        {5, {open, range(1, 3)}},
        {12, {send, Track, Key, frequency([{3, on}, {1, off}])}},
        {3, {schedule, Track, Key, elements([on, off])}},
        {2, {cancel, Track}},
        {4, {elements([close, kill]), range(1, 3)}},
        {1, replug}
    ]).

run(Steps) ->
    put(0, {self(), synth}),
    plug(),
    midiio_test:succeeds(fun() ->
        #model{plugged = Plugged, held = Held} =
            lists:foldl(fun check/2, #model{}, Steps ++ [{kill, N} || N <- [1, 2, 3]]),
        ?assertEqual([0], maps:keys(Held)),
        case Plugged of
            true -> unplug();
            false -> ok
        end,
        true
    end).

check(Step, Model) ->
    case model(Step, Model) of
        impossible ->
            Model;
        {Expected, #model{plugged = Plugged, scheduled = Scheduled} = Next} ->
            perform(Step, Model),
            ?assertEqual(Expected, [element(2, ?await({midi, _})) || _ <- Expected]),
            case Plugged of
                true ->
                    midiio_test:await_info(synth, scheduled, lists:sum(maps:values(Scheduled))),
                    assert_no_more(synth);
                false ->
                    ok
            end,
            Next
    end.

%% Returns the messages that the step must produce and the next state, or `impossible' if the step
%% does not apply in this state.
model({open, N}, #model{held = Held} = Model) when not is_map_key(N, Held) ->
    {[], Model#model{held = Held#{N => []}}};
model(replug, #model{plugged = Plugged, held = Held}) ->
    {[], #model{plugged = not Plugged, held = maps:map(fun(_, _) -> [] end, Held)}};
model(Step, #model{held = Held}) when
    element(1, Step) =:= open; not is_map_key(element(2, Step), Held)
->
    impossible;
model({_, _, _, _}, #model{plugged = false} = Model) ->
    {[], Model};
model({send, N, Key, State}, #model{held = Held} = Model) ->
    Keys =
        case {Key, State} of
            {{note, _}, on} -> [Key | maps:get(N, Held)];
            {{pedal, _}, on} -> [Key | lists:delete(Key, maps:get(N, Held))];
            {_, off} -> lists:delete(Key, maps:get(N, Held))
        end,
    {[bytes(Key, State)], Model#model{held = Held#{N := Keys}}};
model({schedule, N, _, _}, #model{scheduled = Scheduled} = Model) ->
    {[], Model#model{scheduled = Scheduled#{N => 1 + maps:get(N, Scheduled, 0)}}};
model({cancel, 0}, #model{held = Held} = Model) ->
    Silent = Model#model{held = maps:map(fun(_, _) -> [] end, Held), scheduled = #{}},
    {releases(lists:append(maps:values(Held))), Silent};
model({How, N}, #model{held = Held, scheduled = Scheduled} = Model) ->
    {Own, Others} = maps:take(N, Held),
    Left =
        case How of
            cancel -> Others#{N => []};
            _ -> Others
        end,
    Alone = [Key || Key <- Own, not lists:member(Key, lists:append(maps:values(Others)))],
    {releases(Alone), Model#model{held = Left, scheduled = maps:remove(N, Scheduled)}}.

releases(Keys) ->
    Repeat = fun
        ({note, _} = Key) -> lists:sublist([Same || Same <- Keys, Same =:= Key], 4);
        ({pedal, _} = Key) -> [Key]
    end,
    [bytes(Key, off) || Key <- lists:flatmap(Repeat, lists:usort(Keys))].

bytes({note, Note}, on) -> <<16#90, Note, 100>>;
bytes({note, Note}, off) -> <<16#80, Note, 0>>;
bytes({pedal, Pedal}, on) -> <<16#B0, Pedal, 127>>;
bytes({pedal, Pedal}, off) -> <<16#B0, Pedal, 0>>.

perform({open, N}, _) ->
    put(N, midiio_test:run_in_process(fun() -> element(2, {ok, _} = midiio:open_track(synth)) end));
perform(replug, #model{plugged = true}) ->
    unplug();
perform(replug, #model{plugged = false}) ->
    plug();
perform({How, N, Key, State}, #model{plugged = Plugged}) ->
    Result =
        case How of
            send -> midiio:send(track(N), bytes(Key, State));
            schedule -> midiio:send_after(track(N), 3600000, bytes(Key, State))
        end,
    case Plugged of
        true -> ?assertEqual(ok, Result);
        false -> ?assertEqual({error, disconnected}, Result)
    end;
perform({kill, N}, _) ->
    midiio_test:kill(element(1, get(N))),
    midiio_test:await_info(track(N), open, false);
perform({How, N}, _) ->
    ok = midiio:How(track(N)).

track(N) -> element(2, get(N)).

unplug() ->
    ok = midiio:close(get(device)),
    ?await({midi_event, synth, disconnected}),
    midiio_test:flush_mailbox().

plug() ->
    {ok, In} = midiio:open_input({virtual, "Model synth"}, #{backend => loopback}),
    put(device, In),
    ?await({midi_event, synth, connected}).
