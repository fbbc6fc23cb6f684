%% @private The state and the logic of `midiio_player'.
%%
%% The player never sends a message at its time. It keeps the next five seconds of its arrangement
%% scheduled on a track, and a timer tops that up. So a command has three steps: take back the
%% messages that have not been sent, make the change, and schedule again. The number of messages
%% that were taken back says exactly where to go on, so none is lost or sent twice.
%%
%% The track is the player's handle on its output, from `midiio:open_track/2'. It is not one of the
%% song's tracks, which `mute' and `unmute' name by number. `midiio_arrangement' explains cursors,
%% turns and the chase.
-module(midiio_playback).

-export([new/2, info/1, handle_command/2, handle_info/2]).

-export_type([playback/0]).

-define(LOOK_AHEAD_NS, 5000000000).
%% Playing starts this much later than it is asked for, so that the first chord can be scheduled
%% whole before it is due.
-define(START_DELAY_NS, 10000000).
-define(MAX_SCHEDULED, 65536).
%% After this many calls of `midiio_arrangement:next/2', the process looks at its mailbox again.
-define(MAX_STEPS, 4096).
-define(REFILL_MS, 500).
-define(RETRY_MS, 10).
-define(NS_PER_MS, 1000000).

-record(playback, {
    track :: midiio:track(),
    %% Whether the output is a `midiio_port' process, which reconnects to its device.
    is_supervised :: boolean(),
    arrangement :: midiio_arrangement:arrangement(),
    warnings :: [midiio_file:damage()],
    speed :: number(),
    %% Who gets the player's messages: the `notify' option, or else the last caller of `play/1'.
    notify :: {option | caller, pid() | atom()} | none,
    state = paused :: paused | playing | finished,
    %% While it plays, the song was at `position' at the monotonic time `anchor_time'.
    position :: non_neg_integer(),
    anchor_time = 0 :: midiio:time(),
    %% Where scheduling goes on.
    cursor :: midiio_arrangement:cursor(),
    %% The cursor after each scheduled message, newest first, and lastly the cursor from before the
    %% oldest one. After taking back N messages, scheduling goes on from the cursor N places down.
    checkpoints = [] :: [midiio_arrangement:cursor()],
    timer = none :: reference() | none,
    %% The reason of the last error, which is not reported again until a message has been accepted.
    last_error = none :: term()
}).

-opaque playback() :: #playback{}.

%% The settings are the player's options, with an `arrangement' and the song's `warnings'.
-spec new(midiio:track(), map()) -> playback().
new(Track, #{arrangement := Arrangement, output := Out} = Settings) ->
    Position = midiio_arrangement:wrap(midiio_arrangement:first_position(Arrangement), Arrangement),
    Notify =
        case Settings of
            #{notify := Process} -> {option, Process};
            #{} -> none
        end,
    #playback{
        track = Track,
        is_supervised = not is_reference(Out),
        arrangement = Arrangement,
        warnings = maps:get(warnings, Settings),
        speed = maps:get(speed, Settings),
        notify = Notify,
        position = Position,
        cursor = midiio_arrangement:seek(Position, nothing, Arrangement)
    }.

-spec info(playback()) -> midiio_player:info().
info(#playback{arrangement = Arrangement} = Playback) ->
    Score = midiio_arrangement:score(Arrangement),
    Position = midiio_arrangement:wrap(song_time(now_ns(), Playback), Arrangement),
    {ok, Location} = midiio_score:locate(Score, Position),
    (maps:remove(time, Location))#{
        state => Playback#playback.state,
        position => Position,
        duration => midiio_nif:score_duration(Score),
        speed => Playback#playback.speed,
        warnings => Playback#playback.warnings
    }.

%%% Commands and events

-spec handle_command(term(), playback()) -> {ok | midiio_arrangement:error(), playback()}.
handle_command({play, _}, #playback{notify = {option, _}} = Playback) ->
    {ok, play(Playback)};
handle_command({play, Caller}, Playback) ->
    {ok, play(Playback#playback{notify = {caller, Caller}})};
handle_command(Command, #playback{arrangement = Arrangement} = Playback) ->
    case resolve_positions(Command, Arrangement) of
        {error, _} = Error -> {Error, Playback};
        Resolved -> {ok, refill(apply_command(Resolved, take_back(Playback)))}
    end.

resolve_positions({seek, Position}, Arrangement) ->
    case midiio_score:time_at(midiio_arrangement:score(Arrangement), Position) of
        {ok, Time} -> {seek, Time};
        {error, _} = Error -> Error
    end;
resolve_positions({loop, Loop}, Arrangement) ->
    case midiio_arrangement:resolve_loop(Loop, Arrangement) of
        {ok, Resolved} -> {loop, Resolved};
        {error, _} = Error -> Error
    end;
resolve_positions(Command, _) ->
    Command.

-spec handle_info(term(), playback()) -> playback().
handle_info({timeout, Timer, refill}, #playback{timer = Timer} = Playback) ->
    refill(Playback);
handle_info({midi_event, _, connected}, Playback) ->
    refill(restore_after_reconnection(take_back(Playback)));
handle_info({midi_event, _, disconnected}, #playback{state = playing} = Playback) ->
    handle_error(disconnected, Playback);
handle_info(_, Playback) ->
    Playback.

%% A device that comes back may have kept any of its settings, or none.
restore_after_reconnection(#playback{state = State, position = Position} = Playback) ->
    case {State, midiio_arrangement:history(Playback#playback.cursor)} of
        {paused, nothing} -> Playback;
        _ -> (jump(Position, unknown, Playback))#playback{state = State}
    end.

play(#playback{state = playing} = Playback) ->
    Playback;
play(#playback{state = finished, track = Track, arrangement = Arrangement} = Playback) ->
    midiio:cancel(Track),
    case midiio_arrangement:first_position(Arrangement) of
        %% From its very start a song gets no chase, so that only its own messages are sent.
        0 -> play(jump(0, nothing, Playback));
        Position -> play(jump(Position, Playback))
    end;
play(#playback{state = paused, cursor = Cursor, arrangement = Arrangement} = Playback) ->
    Resumed = midiio_arrangement:resume(Cursor, Arrangement),
    refill(start_from(Resumed, Playback#playback{state = playing, last_error = none})).

%% Nothing is scheduled when this is called.
apply_command(pause, #playback{state = State, track = Track} = Playback) ->
    midiio:cancel(Track),
    case State of
        playing -> Playback#playback{state = paused};
        _ -> Playback
    end;
apply_command({seek, Position}, #playback{arrangement = Arrangement} = Playback) ->
    jump(min(Position, midiio_arrangement:last_position(Arrangement)), Playback);
apply_command({speed, Speed}, Playback) ->
    Playback#playback{speed = Speed};
apply_command({loop, Loop}, #playback{arrangement = Arrangement, position = Position} = Playback) ->
    Looping = Playback#playback{arrangement = midiio_arrangement:set_loop(Loop, Arrangement)},
    First = midiio_arrangement:first_position(Arrangement),
    IsBeyondPart = Position > midiio_arrangement:last_position(Arrangement),
    case {Loop, midiio_arrangement:is_in_first_turn(Playback#playback.cursor)} of
        {{From, To}, _} when Position >= To -> jump(From, Looping);
        {true, _} when IsBeyondPart -> jump(First, Looping);
        %% The cursor and the clock are in different turns of the old loop.
        {_, false} -> jump(Position, Looping);
        {_, true} -> Looping
    end;
apply_command({mute, Number}, #playback{cursor = Cursor, arrangement = Before} = Playback) ->
    {Releases, Revised, After} = midiio_arrangement:mute(Number, Cursor, Before),
    send_releases(Releases, set_cursor(Revised, Playback#playback{arrangement = After}));
apply_command({unmute, Number}, #playback{cursor = Cursor, arrangement = Before} = Playback) ->
    {Revised, After} = midiio_arrangement:unmute(Number, Cursor, Before),
    set_cursor(Revised, Playback#playback{arrangement = After}).

send_releases(Releases, #playback{state = playing, track = Track} = Playback) ->
    case midiio:send_many(Track, Releases) of
        ok -> Playback;
        {error, Reason} -> handle_error(Reason, Playback)
    end;
send_releases(_, Playback) ->
    Playback.

jump(Position, #playback{cursor = Cursor} = Playback) ->
    jump(Position, midiio_arrangement:history(Cursor), Playback).

jump(Time, History, #playback{track = Track, arrangement = Arrangement} = Playback) ->
    %% `midiio:cancel/1' would also reset the controllers, which could be heard. The chase is about
    %% to set them anyway.
    midiio_track:cancel_notes(Track),
    Position = midiio_arrangement:wrap(Time, Arrangement),
    State =
        case Playback#playback.state of
            playing -> playing;
            _ -> paused
        end,
    Cursor = midiio_arrangement:seek(Position, History, Arrangement),
    start_from(Cursor, Playback#playback{state = State, position = Position}).

start_from(Cursor, Playback) ->
    Delay = ?START_DELAY_NS + midiio_arrangement:preparation_time(Cursor),
    set_cursor(Cursor, Playback#playback{anchor_time = now_ns() + Delay}).

set_cursor(Cursor, Playback) -> Playback#playback{cursor = Cursor, checkpoints = [Cursor]}.

%%% Scheduling

%% Unschedules all that has not been sent, and moves the cursor and the anchor to the present.
take_back(#playback{state = playing, track = Track, arrangement = Arrangement} = Playback) ->
    #playback{checkpoints = Checkpoints, anchor_time = AnchorTime} = Playback,
    Unsent =
        case midiio:unschedule(Track) of
            {ok, Count} -> min(Count, length(Checkpoints) - 1);
            {error, _} -> length(Checkpoints) - 1
        end,
    Now = max(now_ns(), AnchorTime),
    Time = song_time(Now, Playback),
    Position = midiio_arrangement:wrap(Time, Arrangement),
    Reached = skip_until(Time, lists:nth(Unsent + 1, Checkpoints), Arrangement),
    Cursor = midiio_arrangement:subtract_turns(Time - Position, Reached),
    set_cursor(Cursor, Playback#playback{position = Position, anchor_time = Now});
take_back(Playback) ->
    Playback.

%% A skipped step leaves no checkpoint, so the cursor is moved over the past ones again here.
skip_until(Now, Cursor, Arrangement) ->
    case midiio_arrangement:next(Cursor, Arrangement) of
        {skip, Time, Next} when Time < Now -> skip_until(Now, Next, Arrangement);
        _ -> Cursor
    end.

refill(#playback{state = playing, track = Track, checkpoints = Checkpoints} = Playback) ->
    %% Messages that are due and wait in the queue can still be taken back, so they count too.
    Info = midiio:info(Track),
    Unsent = maps:get(scheduled, Info, 0) + maps:get(queued, Info, 0),
    Pruned = Playback#playback{checkpoints = lists:sublist(Checkpoints, Unsent + 1)},
    case min(?MAX_STEPS, ?MAX_SCHEDULED - Unsent) of
        Steps when Steps > 0 -> schedule(Steps, now_ns() + ?LOOK_AHEAD_NS, Pruned);
        _ -> refill_after(?RETRY_MS, Pruned)
    end;
refill(Playback) ->
    Playback#playback{timer = none}.

%% Schedules the messages that are due up to the monotonic time `Horizon'.
schedule(_, _, #playback{state = paused} = Playback) ->
    Playback;
schedule(0, _, Playback) ->
    refill_after(0, Playback);
schedule(Steps, Horizon, #playback{cursor = Cursor, arrangement = Arrangement} = Playback) ->
    case midiio_arrangement:next(Cursor, Arrangement) of
        finished ->
            await_end(Playback);
        Step ->
            case take_step(Step, Horizon, Playback) of
                {ok, Advanced} -> schedule(Steps - 1, Horizon, Advanced);
                {wait, Milliseconds} -> refill_after(Milliseconds, Playback)
            end
    end.

take_step({skip, Time, Next}, Horizon, Playback) ->
    case monotonic_time(Time, Playback) of
        Due when Due > Horizon -> {wait, ?REFILL_MS};
        _ -> {ok, Playback#playback{cursor = Next}}
    end;
take_step({message, Time, Advance, Message, Next}, Horizon, Playback) ->
    case monotonic_time(Time, Playback) - Advance of
        Due when Due > Horizon -> {wait, ?REFILL_MS};
        Due -> schedule_message(Due, Message, Next, Playback)
    end.

schedule_message(Due, Message, Next, #playback{track = Track} = Playback) ->
    #playback{checkpoints = [_ | Older] = Checkpoints} = Playback,
    Advanced = Playback#playback{cursor = Next},
    case midiio:send_at(Track, Due, Message) of
        ok ->
            {ok, Advanced#playback{checkpoints = [Next | Checkpoints], last_error = none}};
        {error, schedule_full} ->
            {wait, ?RETRY_MS};
        {error, Reason} ->
            %% The message is given up, so taking back must not return to it.
            {ok, handle_error(Reason, Advanced#playback{checkpoints = [Next | Older]})}
    end.

%% All has been scheduled. The song is finished when its time is over and all has been sent.
await_end(#playback{track = Track, arrangement = Arrangement} = Playback) ->
    End = midiio_arrangement:last_position(Arrangement),
    case monotonic_time(End, Playback) - now_ns() of
        Left when Left > 0 ->
            refill_after(min(?REFILL_MS, Left div ?NS_PER_MS + 1), Playback);
        _ ->
            case midiio:drain(Track, 0) of
                {error, timeout} ->
                    refill_after(?RETRY_MS, Playback);
                {error, Reason} when not Playback#playback.is_supervised ->
                    handle_error(Reason, Playback);
                _ ->
                    finish(End, Playback)
            end
    end.

finish(End, #playback{track = Track, arrangement = Arrangement} = Playback) ->
    case midiio_nif:score_duration(midiio_arrangement:score(Arrangement)) of
        End -> ok;
        %% The option `to' has cut the song short, perhaps in the middle of its notes.
        _ -> midiio:cancel(Track)
    end,
    notify(finished, Playback),
    Playback#playback{state = finished, position = End, timer = none}.

%% A supervised output may come back, so the song goes on. A plain one that has gone never does.
handle_error(Reason, #playback{last_error = Last, is_supervised = IsSupervised} = Playback) ->
    case Reason of
        Last -> ok;
        _ -> notify({error, Reason}, Playback)
    end,
    Failed = Playback#playback{last_error = Reason},
    case not IsSupervised andalso (Reason =:= not_open orelse Reason =:= disconnected) of
        true -> refill(apply_command(pause, take_back(Failed)));
        false -> Failed
    end.

notify(Event, #playback{notify = {_, Process}}) ->
    try
        Process ! {midi_player, self(), Event},
        ok
    catch
        %% No process has that name just now.
        error:badarg -> ok
    end.

refill_after(Milliseconds, Playback) ->
    Playback#playback{timer = erlang:start_timer(Milliseconds, self(), refill)}.

%%% Converting between monotonic time and the unrolled time of the arrangement

song_time(Now, #playback{state = playing, position = Position, anchor_time = Anchor} = Playback) ->
    Position + round(max(0, Now - Anchor) * Playback#playback.speed);
song_time(_, #playback{position = Position}) ->
    Position.

monotonic_time(Time, #playback{position = Position, anchor_time = Anchor, speed = Speed}) ->
    Anchor + round((Time - Position) / Speed).

now_ns() -> erlang:monotonic_time(nanosecond).
