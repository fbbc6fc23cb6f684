%% A step sequencer with look-ahead. The process wakes roughly, and schedules the coming steps
%% exactly, so a late timer or a garbage collection moves no note.
%%
%%     {ok, Out} = midiio:open_output("FLUID"),
%%     Sequencer = step_sequencer:start_link(Out, 120, [60, rest, 63, 67]),
%%     step_sequencer:stop(Sequencer).
-module(step_sequencer).

-export([start_link/3, stop/1]).

%% The process may be this late, less its tick, before anyone hears it.
-define(LOOK_AHEAD, 150000000).
-define(TICK_MS, 25).

%% Each step is a sixteenth note.
-spec start_link(midiio:output(), pos_integer(), [0..127 | rest, ...]) -> pid().
start_link(Out, Bpm, Pattern) ->
    Start = erlang:monotonic_time(nanosecond) + ?LOOK_AHEAD,
    TimeOf = fun(Step) -> Start + round(Step * 15.0e9 / Bpm) end,
    spawn_link(fun() ->
        %% However this process ends, its track's notes end with it, and nobody else's do.
        {ok, Track} = midiio:open_track(Out),
        play(Track, list_to_tuple(Pattern), TimeOf, 0)
    end).

-spec stop(pid()) -> ok.
stop(Sequencer) ->
    Monitor = monitor(process, Sequencer),
    Sequencer ! stop,
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end.

play(Track, Pattern, TimeOf, Step) ->
    case TimeOf(Step) =< erlang:monotonic_time(nanosecond) + ?LOOK_AHEAD of
        true ->
            Note = element(Step rem tuple_size(Pattern) + 1, Pattern),
            note(Track, Note, TimeOf(Step), TimeOf(Step + 0.5)),
            play(Track, Pattern, TimeOf, Step + 1);
        false ->
            receive
                stop -> midiio:close(Track)
            after ?TICK_MS -> play(Track, Pattern, TimeOf, Step)
            end
    end.

note(_, rest, _, _) ->
    ok;
note(Track, Note, On, Off) ->
    _ = midiio:send_at(Track, On, {note_on, 0, Note, 100}),
    _ = midiio:send_at(Track, Off, {note_off, 0, Note, 0}),
    ok.
