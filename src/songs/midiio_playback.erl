%% @private Keeps a score scheduled on a track. Each command takes back what has not left, so that
%% no message is lost or doubled, and schedules anew from there.
-module(midiio_playback).

-export([new/2, obey/2, hear/2, info/1]).

-export_type([playback/0]).

-define(LOOK_AHEAD, 5000000000).
%% Time to schedule the first chord before it is due.
-define(LEAD, 10000000).
-define(MAX_SCHEDULED, 65536).
%% Between two looks at the mailbox.
-define(MAX_STEPS, 4096).
-define(REFILL_MS, 500).
-define(RETRY_MS, 10).

-record(playback, {
    track :: midiio:track(),
    supervised :: boolean(),
    score :: midiio_score:score(),
    speed :: number(),
    notify :: {fixed | caller, pid() | atom()} | none,
    state = paused :: paused | playing | finished,
    played = false :: boolean(),
    %% While it plays, the song is at `position' at the time `since'.
    position = 0 :: non_neg_integer(),
    since = 0 :: midiio:time(),
    %% What is to be scheduled next; and the place behind each scheduled message, newest first,
    %% down to one that has left.
    place :: midiio_score:place(),
    behind = [] :: [midiio_score:place()],
    timer = none :: reference() | none,
    failure = none :: term()
}).

-opaque playback() :: #playback{}.

-spec new(midiio:track(), map()) -> playback().
new(Track, #{song := Score, speed := Speed, loop := Loop, output := Out} = Settings) ->
    #playback{
        track = Track,
        supervised = not is_reference(Out),
        score = midiio_score:loop(Loop, Score),
        speed = Speed,
        notify = hd([{fixed, Pid} || #{notify := Pid} <- [Settings]] ++ [none]),
        place = midiio_score:seek(0, false, Score)
    }.

-spec info(playback()) -> #{atom() => term()}.
info(#playback{state = State, score = Score, speed = Speed} = Playback) ->
    Position = midiio_score:wrap(song_time(now_ns(), Playback), Score),
    #{state => State, position => Position, duration => midiio_score:duration(Score),
        speed => Speed}.

-spec obey(term(), playback()) -> playback().
obey({play, Caller}, #playback{notify = Notify} = Playback) when
    Notify =:= none; element(1, Notify) =:= caller
->
    play(Playback#playback{notify = {caller, Caller}});
obey({play, _}, Playback) ->
    play(Playback);
obey(Command, Playback) ->
    fill(change(Command, retract(Playback))).

-spec hear(term(), playback()) -> playback().
hear({timeout, Timer, fill}, #playback{timer = Timer} = Playback) ->
    fill(Playback);
hear({midi_event, _, connected}, #playback{state = playing} = Playback) ->
    #playback{position = Position} = Stopped = retract(Playback),
    fill(jump(Position, true, Stopped));
hear({midi_event, _, disconnected}, #playback{state = playing} = Playback) ->
    fail(disconnected, Playback);
hear(_, Playback) ->
    Playback.

play(#playback{state = playing} = Playback) ->
    Playback;
play(#playback{state = finished} = Playback) ->
    play(jump(0, false, Playback));
play(#playback{place = Place, score = Score} = Playback) ->
    Resumed = midiio_score:resume(Place, Score),
    fill(Playback#playback{
        state = playing,
        played = true,
        place = Resumed,
        behind = [Resumed],
        since = now_ns() + ?LEAD,
        failure = none
    }).

change(pause, #playback{state = State, track = Track} = Playback) ->
    midiio:cancel(Track),
    Playback#playback{state = maps:get(State, #{playing => paused}, State)};
change({position, Position}, #playback{score = Score, played = Played} = Playback) ->
    jump(min(Position, midiio_score:duration(Score)), Played, Playback);
change({speed, Speed}, Playback) ->
    Playback#playback{speed = Speed};
change({loop, Loop}, #playback{score = Score, position = Position, place = Place} = Playback) ->
    Looped = Playback#playback{score = midiio_score:loop(Loop, Score)},
    case {Loop, midiio_score:is_in_first_lap(Place)} of
        {{From, To}, _} when Position >= To -> jump(From, Playback#playback.played, Looped);
        {_, false} -> jump(Position, true, Looped);
        {_, true} -> Looped
    end;
change({Change, Number}, #playback{place = Place, score = Before, track = Track} = Playback) ->
    {Messages, Score} = midiio_score:mute(Number, Change =:= mute, Place, Before),
    Changed = Playback#playback{score = Score},
    Revised = midiio_score:revise(Place, Score),
    case Playback of
        #playback{state = playing} ->
            _ = midiio:send_many(Track, Messages),
            Changed#playback{place = Revised, behind = [Revised]};
        #playback{state = paused, position = Position} when Position > 0 ->
            %% What is to be restored when it plays again has changed.
            Changed#playback{place = midiio_score:restore(Place, Score)};
        #playback{} ->
            Changed
    end.

jump(Wanted, Played, #playback{track = Track, score = Score, state = State} = Playback) ->
    case Played of
        %% The controllers are about to be restored, and resetting them first could be heard.
        true -> midiio_track:cancel_notes(Track);
        false -> midiio:cancel(Track)
    end,
    Position = midiio_score:wrap(Wanted, Score),
    Place = midiio_score:seek(Position, Played, Score),
    Playback#playback{
        state = maps:get(State, #{finished => paused}, State),
        position = Position,
        since = now_ns() + ?LEAD,
        place = Place,
        behind = [Place]
    }.

retract(#playback{state = playing, track = Track, behind = Behind, score = Score} = Playback) ->
    Unsent =
        case midiio:unschedule(Track) of
            {ok, Count} -> min(Count, length(Behind) - 1);
            {error, _} -> length(Behind) - 1
        end,
    Now = max(now_ns(), Playback#playback.since),
    Time = song_time(Now, Playback),
    Position = midiio_score:wrap(Time, Score),
    Reached = pass_rests(lists:nth(Unsent + 1, Behind), Time, Score),
    Place = midiio_score:rewind_laps(Time - Position, Reached),
    Playback#playback{position = Position, since = Now, place = Place, behind = [Place]};
retract(Playback) ->
    Playback.

pass_rests(Place, Now, Score) ->
    case midiio_score:next(Place, Score) of
        {Time, rest, Next} when Time < Now -> pass_rests(Next, Now, Score);
        _ -> Place
    end.

fill(#playback{state = playing, track = Track, behind = Behind} = Playback) ->
    %% Messages that are due and wait in the queue can still be taken back, so they count too.
    Info = midiio:info(Track),
    Pending = maps:get(scheduled, Info, 0) + maps:get(queued, Info, 0),
    Pruned = Playback#playback{behind = lists:sublist(Behind, Pending + 1)},
    case min(?MAX_STEPS, ?MAX_SCHEDULED - Pending) of
        Steps when Steps > 0 -> schedule(Steps, now_ns() + ?LOOK_AHEAD, Pruned);
        _ -> wake(?RETRY_MS, Pruned)
    end;
fill(Playback) ->
    Playback#playback{timer = none}.

schedule(0, _, Playback) ->
    wake(0, Playback);
schedule(Steps, Horizon, #playback{place = Place, score = Score} = Playback) ->
    case midiio_score:next(Place, Score) of
        finished ->
            await_end(Playback);
        {Time, Message, Next} ->
            Due = real_time(Time, Playback),
            case Due =< Horizon andalso send(Message, Due, Next, Playback) of
                false -> wake(?REFILL_MS, Playback);
                full -> wake(?RETRY_MS, Playback);
                #playback{state = playing} = Sent -> schedule(Steps - 1, Horizon, Sent);
                Paused -> Paused
            end
    end.

send(rest, _, Next, Playback) ->
    Playback#playback{place = Next};
send(Message, Due, Next, #playback{track = Track, behind = [_ | Older] = Behind} = Playback) ->
    case midiio:send_at(Track, Due, Message) of
        ok -> Playback#playback{place = Next, behind = [Next | Behind], failure = none};
        {error, schedule_full} -> full;
        {error, Reason} -> fail(Reason, Playback#playback{place = Next, behind = [Next | Older]})
    end.

fail(Reason, #playback{failure = Last, supervised = Supervised} = Playback) ->
    _ = Reason =:= Last orelse tell({error, Reason}, Playback),
    Failed = Playback#playback{failure = Reason},
    case not Supervised andalso lists:member(Reason, [not_open, disconnected]) of
        true -> fill(change(pause, retract(Failed)));
        false -> Failed
    end.

await_end(#playback{track = Track, score = Score} = Playback) ->
    Duration = midiio_score:duration(Score),
    Left = real_time(Duration, Playback) - now_ns(),
    case Left =< 0 andalso midiio:drain(Track, 0) of
        false ->
            wake(min(?REFILL_MS, Left div 1000000 + 1), Playback);
        {error, timeout} ->
            wake(?RETRY_MS, Playback);
        {error, Reason} when not Playback#playback.supervised ->
            fail(Reason, Playback);
        _ ->
            tell(finished, Playback),
            Playback#playback{state = finished, position = Duration, timer = none}
    end.

tell(What, #playback{notify = {_, Whom}}) ->
    try
        Whom ! {midi_player, self(), What},
        ok
    catch
        %% No process has that name just now.
        error:badarg -> ok
    end.

wake(Milliseconds, Playback) ->
    Playback#playback{timer = erlang:start_timer(Milliseconds, self(), fill)}.

song_time(Now, #playback{state = playing, position = Position, since = Since, speed = Speed}) ->
    Position + round(max(0, Now - Since) * Speed);
song_time(_, #playback{position = Position}) ->
    Position.

real_time(Time, #playback{position = Position, since = Since, speed = Speed}) ->
    Since + round((Time - Position) / Speed).

now_ns() -> erlang:monotonic_time(nanosecond).
