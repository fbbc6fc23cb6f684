%% A step sequencer with look-ahead. The process wakes at approximate times, and schedules the
%% coming steps at exact times with `midiio:send_at/3'. A late timer or a garbage collection
%% therefore delays no note.
%%
%%     {ok, Out} = midiio:open_output("FLUID"),
%%     Sequencer = step_sequencer:start_link(Out, 120, [60, rest, 63, 67]),
%%     step_sequencer:stop(Sequencer).
-module(step_sequencer).

-export([start_link/3, stop/1]).

%% Steps are scheduled this far ahead. The process can be late by this much, minus one tick, before
%% a note is late.
-define(LOOK_AHEAD_NS, 150000000).
-define(TICK_MS, 25).
%% A quarter of a beat, at one beat per minute.
-define(STEP_NS_AT_1_BPM, 15.0e9).

%% Plays the pattern in a loop. Each step is a sixteenth note, and is a note number or `rest'.
-spec start_link(midiio:output(), pos_integer(), [0..127 | rest, ...]) -> pid().
start_link(Out, Bpm, Pattern) ->
    Start = erlang:monotonic_time(nanosecond) + ?LOOK_AHEAD_NS,
    TimeOf = fun(Step) -> Start + round(Step * ?STEP_NS_AT_1_BPM / Bpm) end,
    spawn_link(fun() ->
        %% When this process exits for any reason, its track releases its notes. Notes that other
        %% processes play on the same output are not affected.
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
    case TimeOf(Step) =< erlang:monotonic_time(nanosecond) + ?LOOK_AHEAD_NS of
        true ->
            Note = element(Step rem tuple_size(Pattern) + 1, Pattern),
            schedule_note(Track, Note, TimeOf(Step), TimeOf(Step + 0.5)),
            play(Track, Pattern, TimeOf, Step + 1);
        false ->
            receive
                stop -> midiio:close(Track)
            after ?TICK_MS -> play(Track, Pattern, TimeOf, Step)
            end
    end.

schedule_note(_, rest, _, _) ->
    ok;
schedule_note(Track, Note, OnTime, OffTime) ->
    _ = midiio:send_at(Track, OnTime, {note_on, 0, Note, 100}),
    _ = midiio:send_at(Track, OffTime, {note_off, 0, Note, 0}),
    ok.
