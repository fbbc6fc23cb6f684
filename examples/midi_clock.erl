%% A MIDI clock that doesn't drift: each tick's time is worked out from the start, never from the
%% tick before, so no error adds up.
%%
%%     {ok, Out} = midiio:open_output("Drum machine"),
%%     midi_clock:run(Out, 120, 16).
-module(midi_clock).

-export([run/3, tick_time/3]).

-define(TICKS_PER_BEAT, 24).
-define(LOOK_AHEAD, 200000000).

%% Returns when the last of `Beats' beats has been played.
-spec run(midiio:output(), pos_integer(), pos_integer()) -> ok | {error, midiio:reason()}.
run(Out, Bpm, Beats) ->
    Start = erlang:monotonic_time(nanosecond) + ?LOOK_AHEAD,
    Ticks = Beats * ?TICKS_PER_BEAT,
    send(Out, Start, start),
    lists:foreach(
        fun(Tick) -> send(Out, tick_time(Start, Bpm, Tick), clock) end, lists:seq(0, Ticks - 1)
    ),
    send(Out, tick_time(Start, Bpm, Ticks), stop),
    midiio:drain(Out, infinity).

-spec tick_time(midiio:time(), pos_integer(), non_neg_integer()) -> midiio:time().
tick_time(Start, Bpm, Tick) -> Start + Tick * 60000000000 div (Bpm * ?TICKS_PER_BEAT).

send(Out, Time, Message) ->
    timer:sleep(max(0, Time - ?LOOK_AHEAD - erlang:monotonic_time(nanosecond)) div 1000000),
    ok = midiio:send_at(Out, Time, midiio_message:encode(Message)).
