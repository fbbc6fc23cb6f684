%% A looper. Each layer is a process that records one turn of the loop, and then repeats it on the
%% beats of a clock, so the layers stay together when the tempo changes. To overdub, record another
%% layer. If you ask for it while the first is being recorded, it begins just as that one ends.
%%
%%     {ok, Synth} = midiio:open_output("FLUID"),
%%     {ok, Clock} = midiio_clock:start_link(#{tempo => 100}),
%%     ok = midiio_clock:start(Clock),
%%     Looper = #{keys => "Keystation", synth => Synth, clock => Clock, bars => 2},
%%     {ok, _Bass, _} = looper:record(Looper),
%%     {ok, Chords, _} = looper:record(Looper),     % a turn or more later
%%     looper:erase(Chords),
%%     midiio_clock:stop(Clock).                    % ends all layers
-module(looper).

-export([record/1, erase/1]).
-export([init/1]).

-define(BEATS_PER_BAR, 4).

%% Each layer opens the keys for itself, so they are a target or a supervised input.
-type looper() :: #{
    keys := midiio:target() | midiio:server(),
    synth := midiio:output(),
    clock := midiio_clock:clock(),
    bars := pos_integer()
}.

%% Records the next turn of the loop, and returns the layer and the beat on which it begins. The
%% clock must be running.
-spec record(looper()) -> {ok, pid(), pos_integer()}.
record(Looper) -> proc_lib:start_link(?MODULE, init, [Looper]).

%% The clock releases the notes of a process that exits.
-spec erase(pid()) -> true.
erase(Layer) ->
    unlink(Layer),
    exit(Layer, shutdown).

-spec init(looper()) -> ok.
init(#{keys := Keys, clock := Clock, bars := Bars} = Looper) ->
    ok = midiio_clock:subscribe(Clock),
    Beats = Bars * ?BEATS_PER_BAR,
    NextTurn = (floor(midiio_clock:position(Clock) / Beats) + 1) * Beats,
    Start = midiio_clock:beat_time(Clock, NextTurn),
    {ok, Recorder} = midiio_recorder:start_link(#{
        inputs => [Keys],
        clock => Clock,
        start => Start,
        length => {bar, Bars + 1},
        notify => self()
    }),
    proc_lib:init_ack({ok, self(), NextTurn}),
    Outcome = await(infinity),
    {ok, Take, Drops} = midiio_recorder:stop(Recorder),
    lists:foreach(fun(Drop) -> logger:warning("~ts", [midiio:format_error(Drop)]) end, Drops),
    case Outcome of
        %% A change of tempo may have moved the start off the beat that it was meant for.
        ok -> play(Take, midiio_clock:beat_at(Clock, Start) + Beats, Looper);
        stopped -> ok
    end.

%% The take is complete only when its first repeat is due. Its first notes are not lost, because
%% `send_at_beat/4' plays a beat that has passed at once. Later repeats are scheduled a turn ahead.
play(#{tracks := [Events], division := Division} = Take, First, Looper) ->
    #{synth := Synth, clock := Clock, bars := Bars} = Looper,
    Send = fun({Tick, Message}) ->
        ok = midiio_clock:send_at_beat(Clock, Synth, First + Tick / Division, Message)
    end,
    lists:foreach(Send, lists:filter(fun is_message/1, Events)),
    case await(floor(First)) of
        ok -> play(Take, First + Bars * ?BEATS_PER_BAR, Looper);
        stopped -> ok
    end.

is_message({_, {tempo, _}}) -> false;
is_message({_, Event}) -> Event =/= end_of_track.

%% Waits for a beat, or for the end of the recording.
await(Beat) ->
    receive
        {midi_recorder, _, finished} -> ok;
        {midi_clock, _, {beat, Reached, _}} when Reached >= Beat -> ok;
        {midi_clock, _, Event} when Event =:= stop; Event =:= start -> stopped;
        {midi_clock, _, _} -> await(Beat)
    end.
