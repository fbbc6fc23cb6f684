%% @private The sequence of the MIDI clock that a leader or a player sends to one output: its ticks,
%% and Start, Stop, Song Position and Continue. See `midiio_sequence'.
%%
%% A receiver knows its position only by counting ticks. So the cursor keeps a model of the
%% receiver, and whenever that is not where the timeline is, the receiver is stopped, given the
%% position of the next sixteenth note, and continued just before that sixteenth.
-module(midiio_tick_sequence).
-behaviour(midiio_sequence).

-export([new/1, first_tick/1]).
-export([next/2, change_plan/3, rejoin/3]).

-include("midiio_transport.hrl").

%% Receivers need at least a millisecond between a Start or a Continue and its first tick. So if
%% that message is late, the tick waits for this long.
-define(MIN_START_LEAD_NS, 1000000).
%% Positions are whole nanoseconds, so a beat that is this near a tick, in ticks, is on it.
-define(ROUNDING_MARGIN, 1.0e-5).

-record(receiver, {
    may_be_running = false :: boolean(),
    %% The tick that it expects next.
    tick = 0 :: non_neg_integer() | unknown,
    %% Whether the last thing that it was told was its position.
    is_located = false :: boolean()
}).

-record(cursor, {
    %% How many announcements the last plan had counted.
    announcements :: non_neg_integer(),
    %% The place at which the cursor entered its turn, and the song of that turn.
    entered :: midiio_arrangement:place(),
    song_id :: term(),
    %% The next tick, counted from the start of the song, and the messages that go just before it.
    tick = 0 :: non_neg_integer(),
    preamble = [] :: [binary()],
    receiver = #receiver{} :: #receiver{},
    %% The time of the last tick that was sent while stopped, or else of the stop.
    idle_time :: number()
}).

%% The plan must be one that is stopped.
-spec new(midiio_plan:plan()) -> midiio_sequence:cursor().
new(#{time := Time, timeline := Timeline, announcement := {Count, _}} = Plan) ->
    Place = midiio_timeline:place_at(Time, Timeline),
    enter(Place, Plan, #cursor{announcements = Count, entered = Place, idle_time = Time}).

%% Returns the first tick that is not before the beat.
-spec first_tick(float()) -> integer().
first_tick(Beat) -> ceil(Beat * ?TICKS_PER_BEAT - ?ROUNDING_MARGIN).

%%% Stepping through the ticks

-spec next(midiio_plan:plan(), #cursor{}) -> midiio_sequence:step().
next(Plan, Cursor) ->
    case midiio_plan:is_running(Plan) of
        true -> next_while_running(Plan, Cursor);
        false -> idle_tick(infinity, Plan, Cursor)
    end.

next_while_running(#{timeline := Timeline} = Plan, #cursor{entered = {Turn, _}} = Cursor) ->
    Arrangement = midiio_timeline:arrangement(Turn, Timeline),
    Position = position_of(Cursor#cursor.tick, Arrangement),
    %% A clock's turn ends at `infinity', which is greater than any number.
    case Position < midiio_arrangement:turn_end(Arrangement) of
        true -> next_in_turn(Position, Arrangement, Plan, Cursor);
        false -> next_turn(Arrangement, Plan, Cursor)
    end.

next_in_turn(Position, Arrangement, #{timeline := Timeline} = Plan, Cursor) ->
    #cursor{entered = {Turn, _}, tick = Tick} = Cursor,
    Time = midiio_timeline:due_time({Turn, Position}, Timeline),
    case position_of(Tick + 1, Arrangement) > Position of
        true -> next_message(Time, Plan, Cursor);
        false -> skip_zero_tempo(Time, Position, Arrangement, Plan, Cursor)
    end.

%% At a tempo of zero, any number of ticks have the same position. They are left out, and the
%% receiver is given the position that follows them, if there is one.
skip_zero_tempo(Time, Position, Arrangement, Plan, #cursor{entered = Entered} = Cursor) ->
    {Turn, _} = Entered,
    Later = enter({Turn, Position + 1}, Plan, Cursor),
    case position_of(Later#cursor.tick, Arrangement) > Position of
        true -> {skip, Time, resynchronise(Later#cursor{entered = Entered})};
        false -> next_turn(Arrangement, Plan, Cursor)
    end.

%% `Time' is that of the cursor's tick.
next_message(Time, _, #cursor{preamble = [], tick = Tick} = Cursor) ->
    {message, Time, 0, <<?CLOCK>>, observe(<<?CLOCK>>, Cursor#cursor{tick = Tick + 1})};
next_message(Time, Plan, #cursor{preamble = [Message | Rest]} = Cursor) ->
    SendTime = Time - ?START_LEAD_NS,
    case idle_tick(SendTime, Plan, Cursor) of
        idle ->
            Next = observe(Message, Cursor#cursor{preamble = Rest}),
            {message, SendTime + ?MIN_START_LEAD_NS, ?MIN_START_LEAD_NS, Message, Next};
        Step ->
            Step
    end.

%% Returns the next tick for a receiver that is stopped, if the plan has one before `Deadline'.
idle_tick(_, #{idle_tempo := none}, _) ->
    idle;
idle_tick(_, _, #cursor{receiver = #receiver{may_be_running = true}}) ->
    idle;
idle_tick(Deadline, #{idle_tempo := Tempo}, Cursor) ->
    Time = Cursor#cursor.idle_time + tick_length(Tempo),
    case Deadline =:= infinity orelse Time < Deadline of
        true -> {message, round(Time), 0, <<?CLOCK>>, Cursor#cursor{idle_time = Time}};
        false -> idle
    end.

next_turn(Arrangement, #{timeline := Timeline} = Plan, #cursor{entered = {Turn, _}} = Cursor) ->
    End = midiio_timeline:due_time({Turn, midiio_arrangement:turn_end(Arrangement)}, Timeline),
    case {midiio_timeline:turn_start(Turn + 1, Timeline), Cursor#cursor.receiver} of
        {none, #receiver{may_be_running = true}} ->
            {message, End, 0, <<?STOP>>, observe(<<?STOP>>, Cursor)};
        {none, #receiver{}} ->
            {finished, End};
        {Place, _} ->
            {skip, End - ?START_LEAD_NS, resynchronise(enter(Place, Plan, Cursor))}
    end.

%%% Following the plan

-spec change_plan(midiio:time(), midiio_plan:plan(), #cursor{}) ->
    {[midiio_sequence:action()], #cursor{}}.
change_plan(Now, #{announcement := {Count, _}} = Plan, #cursor{announcements = Count} = Cursor) ->
    #cursor{entered = Entered, song_id = SongId} = Cursor,
    case midiio_plan:has_turn(Entered, SongId, Plan) of
        true -> {[], restart_if_ended(Plan, skip_idle_ticks(Now, Plan, Cursor))};
        false -> {[], resynchronise(enter(midiio_plan:return_place(Entered, Plan), Plan, Cursor))}
    end;
change_plan(Now, #{announcement := {Count, Announcement}} = Plan, Cursor) ->
    Joined = enter(midiio_plan:join_place(Plan), Plan, Cursor#cursor{announcements = Count}),
    announce(Announcement, Now, Plan, Joined).

%% At a higher tempo, several ticks could be due at once.
skip_idle_ticks(_, #{idle_tempo := none}, Cursor) ->
    Cursor;
skip_idle_ticks(Now, #{idle_tempo := Tempo}, #cursor{idle_time = Time} = Cursor) ->
    Cursor#cursor{idle_time = max(Time, Now - tick_length(Tempo))}.

%% The Stop at the song's end may have left just before the song was made longer.
restart_if_ended(Plan, #cursor{preamble = [], receiver = Receiver, tick = Tick} = Cursor) ->
    case midiio_plan:is_running(Plan) andalso not Receiver#receiver.may_be_running of
        true -> resynchronise(Cursor#cursor{tick = round_up_to_sixteenth(Tick)});
        false -> Cursor
    end;
restart_if_ended(_, Cursor) ->
    Cursor.

%% Returns what to send at once, and a cursor whose preamble has what goes just before the tick.
announce(stop, Now, _, #cursor{receiver = Receiver} = Cursor) ->
    {Actions, Stopped} = send([<<?STOP>>], Now, Cursor),
    case Receiver of
        #receiver{may_be_running = true, tick = Tick} when is_integer(Tick) ->
            {Actions ++ [{report, {stopped_at, Tick}}], Stopped};
        #receiver{} ->
            {Actions, Stopped}
    end;
announce(start, Now, #{time := Time, timeline := Timeline}, #cursor{tick = 0} = Cursor) ->
    Starting = Cursor#cursor{preamble = [<<?START>>]},
    %% A receiver that is running is stopped only if it has to wait for its Start.
    case midiio_timeline:start_time(Timeline) - Time > ?START_LEAD_NS of
        true -> send(stop_if_running(Cursor), Now, Starting);
        false -> {[], Starting}
    end;
announce(start, Now, Plan, #cursor{receiver = Receiver} = Cursor) ->
    %% The start is too long ago, and a Start would put the receiver at the song's beginning.
    announce(resume, Now, Plan, Cursor#cursor{receiver = assume_running(Receiver)});
announce(continue, Now, #{timeline := Timeline} = Plan, Cursor) ->
    #cursor{entered = {Turn, Position}, receiver = #receiver{tick = Tick}} = Cursor,
    Wanted = tick_at(Position, midiio_timeline:arrangement(Turn, Timeline)),
    %% Outputs are not stopped at the very same moment, so one may be a tick ahead of the others.
    case is_integer(Tick) andalso abs(Tick - Wanted) < ?TICKS_PER_SIXTEENTH of
        true -> {[], Cursor#cursor{tick = Tick, preamble = [<<?CONTINUE>>]}};
        false -> announce(resume, Now, Plan, Cursor)
    end;
announce(resume, Now, Plan, #cursor{tick = Tick} = Cursor) ->
    case Cursor#cursor.receiver of
        #receiver{is_located = true, tick = Tick} ->
            {[], Cursor#cursor{preamble = [<<?CONTINUE>>]}};
        #receiver{} ->
            announce(locate, Now, Plan, Cursor)
    end;
announce(locate, Now, _, Cursor) ->
    Messages = stop_if_running(Cursor) ++ [song_position(Cursor)],
    send(Messages, Now, Cursor#cursor{preamble = [<<?CONTINUE>>]}).

-spec rejoin(midiio:time(), midiio_plan:plan(), #cursor{}) ->
    {[midiio_sequence:action()], #cursor{}}.
rejoin(Now, #{announcement := {Count, Announcement}, timeline := Timeline} = Plan, Before) ->
    Receiver = after_outage(Count, Before),
    Returned = Before#cursor{announcements = Count, receiver = Receiver, idle_time = Now},
    Cursor = enter(rejoin_place(Now, Timeline), Plan, Returned),
    case midiio_timeline:is_running(Timeline) of
        true when Announcement =:= start -> announce(start, Now, Plan, Cursor);
        true -> announce(resume, Now, Plan, Cursor);
        false -> send(stop_if_running(Cursor), Now, Cursor)
    end.

%% Until the first announcement, there is nothing that the receiver could have missed.
after_outage(0, #cursor{receiver = Receiver}) ->
    Receiver;
after_outage(Announced, #cursor{announcements = Applied, receiver = Before}) ->
    Receiver = Before#receiver{tick = unknown, is_located = false},
    HasMissedAnnouncement = Announced =/= Applied,
    case HasMissedAnnouncement of
        true -> assume_running(Receiver);
        false -> Receiver
    end.

%% A sender that was killed has left its receivers running. So one that has missed our Start or Stop
%% may be running even if we never started it, and would then ignore a position.
assume_running(Receiver) -> Receiver#receiver{may_be_running = true}.

%% An output that is back before the start joins at that start, however near it is.
rejoin_place(Now, Timeline) ->
    case midiio_timeline:start_time(Timeline) > Now of
        true -> midiio_timeline:place_at(Now, Timeline);
        false -> midiio_timeline:place_at(Now + ?REJOIN_DELAY_NS, Timeline)
    end.

%% Puts the cursor at the first sixteenth note that is not before the place.
enter({Turn, Position} = Place, #{timeline := Timeline}, Cursor) ->
    Arrangement = midiio_timeline:arrangement(Turn, Timeline),
    Cursor#cursor{
        entered = Place,
        song_id = midiio_arrangement:song_id(Arrangement),
        tick = round_up_to_sixteenth(tick_at(Position, Arrangement)),
        preamble = []
    }.

resynchronise(Cursor) ->
    Cursor#cursor{preamble = stop_if_running(Cursor) ++ [song_position(Cursor), <<?CONTINUE>>]}.

%% A receiver accepts a position only while it is stopped.
stop_if_running(#cursor{receiver = #receiver{may_be_running = true}}) -> [<<?STOP>>];
stop_if_running(#cursor{}) -> [].

send([], _, Cursor) ->
    {[], Cursor};
send(Messages, Now, #cursor{receiver = #receiver{may_be_running = WasRunning}} = Cursor) ->
    Observed = lists:foldl(fun observe/2, Cursor, Messages),
    case WasRunning of
        true -> {[{send, Messages}], Observed#cursor{idle_time = Now}};
        false -> {[{send, Messages}], Observed}
    end.

%% The message has 14 bits, which is 1,024 bars of 4/4. Beyond that it starts again from 0.
song_position(#cursor{tick = Tick}) ->
    Sixteenths = Tick div ?TICKS_PER_SIXTEENTH,
    <<?SONG_POSITION, 0:1, Sixteenths:7, 0:1, (Sixteenths bsr 7):7>>.

%% Updates the model of the receiver with a message that is sent to it.
observe(Message, #cursor{receiver = Receiver, tick = Tick} = Cursor) ->
    Updated =
        case Message of
            <<?STOP>> -> Receiver#receiver{may_be_running = false};
            <<?SONG_POSITION, _, _>> -> Receiver#receiver{tick = Tick, is_located = true};
            _ -> #receiver{may_be_running = true, tick = Tick}
        end,
    Cursor#cursor{receiver = Updated}.

tick_length(Tempo) -> ?NS_PER_MINUTE / (Tempo * ?TICKS_PER_BEAT).

position_of(Tick, Arrangement) ->
    midiio_arrangement:position_at(Tick / ?TICKS_PER_BEAT, Arrangement).

tick_at(Position, Arrangement) -> first_tick(midiio_arrangement:beat_at(Position, Arrangement)).

round_up_to_sixteenth(Tick) ->
    (Tick + ?TICKS_PER_SIXTEENTH - 1) div ?TICKS_PER_SIXTEENTH * ?TICKS_PER_SIXTEENTH.
