%% A model of tracks on a supervised output. After each step the synth must have heard exactly what
%% the model says: no note outlasts its last holder, and none is cut by another track's end.
-module(midiio_track_model_tests).
-include_lib("proper/include/proper.hrl").
-include("../support/midiio_test.hrl").

%% `held' has the keys of each open track, and of the output itself as 0. A note is there once for
%% each note-on that has had no note-off.
-record(rig, {plugged = true, held = #{0 => []}, scheduled = #{}}).

model_test_() -> midiio_test:cases(?MODULE, [loopback]).

tracks_behave_as_the_model_case(_) ->
    Synth = #{name => synth, direction => output, target => "Model synth"},
    midiio_port_tests:with_rig(loopback, [Synth], fun() ->
        midiio_test:holds(?FORALL(Steps, resize(60, list(step())), run(Steps)), 200)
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
    replug(false),
    midiio_test:caught(fun() ->
        #rig{plugged = Plugged, held = Held} =
            lists:foldl(fun check/2, #rig{}, Steps ++ [{kill, N} || N <- [1, 2, 3]]),
        ?assertEqual([0], maps:keys(Held)),
        Plugged andalso replug(true),
        true
    end).

check(Step, Rig) ->
    case model(Step, Rig) of
        impossible ->
            Rig;
        {Expected, #rig{plugged = Plugged, scheduled = Scheduled} = Next} ->
            act(Step, Rig),
            ?assertEqual(Expected, [element(2, ?await({midi, _})) || _ <- Expected]),
            _ = Plugged andalso
                midiio_test:await_info(synth, scheduled, lists:sum(maps:values(Scheduled))),
            _ = Plugged andalso nothing_more(synth),
            Next
    end.

model({open, N}, #rig{held = Held} = Rig) when not is_map_key(N, Held) ->
    {[], Rig#rig{held = Held#{N => []}}};
model(replug, #rig{plugged = Plugged, held = Held}) ->
    {[], #rig{plugged = not Plugged, held = maps:map(fun(_, _) -> [] end, Held)}};
model(Step, #rig{held = Held}) when element(1, Step) =:= open; not is_map_key(element(2, Step),
    Held) ->
    impossible;
model({_, _, _, _}, #rig{plugged = false} = Rig) ->
    {[], Rig};
model({send, N, Key, State}, #rig{held = Held} = Rig) ->
    Keys =
        case {Key, State} of
            {{note, _}, on} -> [Key | maps:get(N, Held)];
            {{pedal, _}, on} -> [Key | lists:delete(Key, maps:get(N, Held))];
            {_, off} -> lists:delete(Key, maps:get(N, Held))
        end,
    {[bytes(Key, State)], Rig#rig{held = Held#{N := Keys}}};
model({schedule, N, _, _}, #rig{scheduled = Scheduled} = Rig) ->
    {[], Rig#rig{scheduled = Scheduled#{N => 1 + maps:get(N, Scheduled, 0)}}};
model({cancel, 0}, #rig{held = Held} = Rig) ->
    Silent = Rig#rig{held = maps:map(fun(_, _) -> [] end, Held), scheduled = #{}},
    {releases(lists:append(maps:values(Held))), Silent};
model({How, N}, #rig{held = Held, scheduled = Scheduled} = Rig) ->
    {Own, Others} = maps:take(N, Held),
    Left = maps:merge(Others, maps:from_list([{N, []} || How =:= cancel])),
    Alone = [Key || Key <- Own, not lists:member(Key, lists:append(maps:values(Others)))],
    {releases(Alone), Rig#rig{held = Left, scheduled = maps:remove(N, Scheduled)}}.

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

act({open, N}, _) ->
    put(N, midiio_test:in_process(fun() -> element(2, {ok, _} = midiio:open_track(synth)) end));
act(replug, #rig{plugged = Plugged}) ->
    replug(Plugged);
act({How, N, Key, State}, #rig{plugged = Plugged}) ->
    Result =
        case How of
            send -> midiio:send(track(N), bytes(Key, State));
            schedule -> midiio:send_after(track(N), 3600000, bytes(Key, State))
        end,
    ?assertEqual(maps:get(Plugged, #{true => ok, false => {error, disconnected}}), Result);
act({kill, N}, _) ->
    midiio_test:kill(element(1, get(N))),
    midiio_test:await_info(track(N), open, false);
act({How, N}, _) ->
    ok = midiio:How(track(N)).

track(N) -> element(2, get(N)).

replug(true) ->
    ok = midiio:close(get(device)),
    ?await({midi_event, synth, disconnected}),
    midiio_test:mailbox();
replug(false) ->
    {ok, In} = midiio:open_input({virtual, "Model synth"}, #{backend => loopback}),
    put(device, In),
    ?await({midi_event, synth, connected}).
