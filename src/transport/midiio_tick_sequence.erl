%% @private The sequence of the MIDI clock that a leader or a player sends to one output: its ticks,
%% and Start, Stop, Song Position and Continue. See `midiio_sequence'.
%%
%% A receiver knows its position only by counting ticks. So the cursor keeps a model of the
%% receiver, and whenever that is not where the timeline is, the receiver is stopped, given the
%% position of the next sixteenth note, and continued just before that sixteenth.
-module(midiio_tick_sequence).
-behaviour(midiio_sequence).

-export([new/1, start_delay/0]).
-export([next/2, change_plan/3, rejoin/3]).

-define(CLOCK, <<16#F8>>).
-define(START, <<16#FA>>).
-define(CONTINUE, <<16#FB>>).
-define(STOP, <<16#FC>>).
-define(SONG_POSITION, 16#F2).

-define(TICKS_PER_BEAT, 24).
-define(TICKS_PER_SIXTEENTH, 6).
-define(NS_PER_MINUTE, 60.0e9).
%% Receivers need at least a millisecond between a Start or a Continue and its first tick.
-define(MIN_START_DELAY_NS, 1000000).
-define(START_DELAY_NS, 2000000).
%% An output that rejoins begins at least this far ahead, so that its first tick is not late.
-define(REJOIN_DELAY_NS, 10000000).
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
    %% How many commands the last plan had seen.
    commands :: non_neg_integer(),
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
new(#{time := Time, timeline := Timeline, command := {Commands, _}} = Plan) ->
    Place = midiio_timeline:place_at(Time, Timeline),
    enter(Place, Plan, #cursor{commands = Commands, entered = Place, idle_time = Time}).

%% Returns how long before the first tick a Start or a Continue is sent.
-spec start_delay() -> pos_integer().
start_delay() -> ?START_DELAY_NS.

%%% Stepping through the ticks

-spec next(midiio_plan:plan(), #cursor{}) -> midiio_sequence:step().
next(#{timeline := Timeline} = Plan, #cursor{entered = {Turn, _}, tick = Tick} = Cursor) ->
    case midiio_timeline:is_running(Timeline) of
        true ->
            Arrangement = midiio_timeline:arrangement(Turn, Timeline),
            Position = position_of(Tick, Arrangement),
            case Position < midiio_arrangement:turn_end(Arrangement) andalso advances(Tick, Position, Arrangement) of
                true -> next_in_turn(midiio_timeline:due_time({Turn, Position}, Timeline), Plan, Cursor);
                false -> pass_ticks(Position, Arrangement, Plan, Cursor)
            end;
        false ->
            idle_tick(infinity, Plan, Cursor)
    end.

%% At a tempo of zero, any number of ticks have the same position.
advances(Tick, Position, Arrangement) -> position_of(Tick + 1, Arrangement) > Position.

pass_ticks(Position, Arrangement, #{timeline := Timeline} = Plan, #cursor{entered = {Turn, _}} = Cursor) ->
    Later = enter({Turn, Position + 1}, Plan, Cursor),
    LaterPosition = position_of(Later#cursor.tick, Arrangement),
    case Position < LaterPosition andalso Position < midiio_arrangement:turn_end(Arrangement) of
        true ->
            Time = midiio_timeline:due_time({Turn, Position}, Timeline),
            {skip, Time, resynchronise(Later#cursor{entered = Cursor#cursor.entered})};
        false ->
            next_turn(Arrangement, Plan, Cursor)
    end.

next_in_turn(Time, _, #cursor{preamble = [], tick = Tick} = Cursor) ->
    {message, Time, 0, ?CLOCK, observe(?CLOCK, Cursor#cursor{tick = Tick + 1})};
next_in_turn(Time, Plan, #cursor{preamble = [Message | Rest]} = Cursor) ->
    Early = Time - ?START_DELAY_NS,
    case idle_tick(Early, Plan, Cursor) of
        idle ->
            Next = observe(Message, Cursor#cursor{preamble = Rest}),
            {message, Early + ?MIN_START_DELAY_NS, ?MIN_START_DELAY_NS, Message, Next};
        Step ->
            Step
    end.

%% Returns the next tick for a receiver that is stopped, if the plan has one before `Deadline'.
idle_tick(Deadline, #{idle_tempo := Tempo}, #cursor{receiver = #receiver{may_be_running = false}} = Cursor) when
    Tempo =/= none
->
    case Cursor#cursor.idle_time + tick_length(Tempo) of
        Time when Time < Deadline -> {message, round(Time), 0, ?CLOCK, Cursor#cursor{idle_time = Time}};
        _ -> idle
    end;
idle_tick(_, _, _) ->
    idle.

next_turn(Arrangement, #{timeline := Timeline} = Plan, #cursor{entered = {Turn, _}} = Cursor) ->
    End = midiio_timeline:due_time({Turn, midiio_arrangement:turn_end(Arrangement)}, Timeline),
    case {midiio_timeline:turn_start(Turn + 1, Timeline), Cursor#cursor.receiver} of
        {none, #receiver{may_be_running = true}} -> {message, End, 0, ?STOP, observe(?STOP, Cursor)};
        {none, #receiver{}} -> {finished, End};
        {Place, _} -> {skip, End - ?START_DELAY_NS, resynchronise(enter(Place, Plan, Cursor))}
    end.

%%% Following the plan

-spec change_plan(midiio:time(), midiio_plan:plan(), #cursor{}) ->
    {[midiio_sequence:action()], #cursor{}}.
change_plan(Now, #{command := {Commands, _}, timeline := Timeline} = Plan, #cursor{commands = Commands} = Cursor) ->
    #cursor{entered = Entered, song_id = SongId} = Cursor,
    case midiio_timeline:has_turn(Entered, SongId, maps:get(time, Plan), Timeline) of
        true -> {[], restart_if_ended(Plan, skip_idle_ticks(Now, Plan, Cursor))};
        false -> {[], resynchronise(enter(midiio_plan:join_place(Plan), Plan, Cursor))}
    end;
change_plan(Now, #{command := {Commands, Command}} = Plan, Cursor) ->
    Joined = enter(midiio_plan:join_place(Plan), Plan, Cursor#cursor{commands = Commands}),
    handle_command(Command, Now, Plan, Joined).

%% At a higher tempo, several ticks could be due at once.
skip_idle_ticks(_, #{idle_tempo := none}, Cursor) ->
    Cursor;
skip_idle_ticks(Now, #{idle_tempo := Tempo}, #cursor{idle_time = Time} = Cursor) ->
    Cursor#cursor{idle_time = max(Time, Now - tick_length(Tempo))}.

%% The Stop at the song's end may have left just before the song was made longer.
restart_if_ended(Plan, #cursor{preamble = [], receiver = #receiver{may_be_running = false}} = Cursor) ->
    case midiio_plan:is_running(Plan) of
        true -> resynchronise(Cursor#cursor{tick = round_up_to_sixteenth(Cursor#cursor.tick)});
        false -> Cursor
    end;
restart_if_ended(_, Cursor) ->
    Cursor.

handle_command(stop, Now, _, #cursor{receiver = Receiver} = Cursor) ->
    {Actions, Stopped} = send([?STOP], Now, Cursor),
    case Receiver of
        #receiver{may_be_running = true, tick = Tick} when is_integer(Tick) ->
            {Actions ++ [{report, {stopped_at, Tick}}], Stopped};
        #receiver{} ->
            {Actions, Stopped}
    end;
handle_command(start, Now, #{time := Time, timeline := Timeline}, #cursor{tick = 0} = Cursor) ->
    case midiio_timeline:start_time(Timeline) - Time > ?START_DELAY_NS of
        true -> send(stop_if_running(Cursor), Now, Cursor#cursor{preamble = [?START]});
        false -> {[], Cursor#cursor{preamble = [?START]}}
    end;
handle_command(continue, Now, #{timeline := Timeline} = Plan, #cursor{entered = {_, Position}} = Cursor) ->
    %% Outputs are not stopped at the very same moment, so one may be a tick ahead of the others.
    {Turn, _} = Cursor#cursor.entered,
    Wanted = first_tick(Position, midiio_timeline:arrangement(Turn, Timeline)),
    case Cursor#cursor.receiver of
        #receiver{tick = Tick} when is_integer(Tick), abs(Tick - Wanted) < ?TICKS_PER_SIXTEENTH ->
            {[], Cursor#cursor{tick = Tick, preamble = [?CONTINUE]}};
        #receiver{} ->
            handle_command(resume, Now, Plan, Cursor)
    end;
handle_command(locate, Now, _, Cursor) ->
    send(stop_if_running(Cursor) ++ [song_position(Cursor)], Now, Cursor#cursor{preamble = [?CONTINUE]});
handle_command(_, Now, _, #cursor{receiver = #receiver{is_located = true, tick = Tick}, tick = Tick} = Cursor) ->
    send([], Now, Cursor#cursor{preamble = [?CONTINUE]});
handle_command(_, Now, Plan, Cursor) ->
    handle_command(locate, Now, Plan, Cursor).

-spec rejoin(midiio:time(), midiio_plan:plan(), #cursor{}) -> {[midiio_sequence:action()], #cursor{}}.
rejoin(Now, #{command := {Commands, Command}, timeline := Timeline} = Plan, #cursor{receiver = Receiver} = Before) ->
    Unknown =
        case Commands of
            0 -> Receiver;
            _ -> Receiver#receiver{tick = unknown, is_located = false}
        end,
    Delay =
        case midiio_timeline:start_time(Timeline) > Now of
            true -> 0;
            false -> ?REJOIN_DELAY_NS
        end,
    Place = midiio_timeline:place_at(Now + Delay, Timeline),
    Cursor = enter(Place, Plan, Before#cursor{commands = Commands, receiver = Unknown, idle_time = Now}),
    case midiio_timeline:is_running(Timeline) of
        true when Command =:= start -> handle_command(start, Now, Plan, Cursor);
        true -> handle_command(resume, Now, Plan, Cursor);
        false -> send(stop_if_running(Cursor), Now, Cursor)
    end.

%% Puts the cursor at the first sixteenth note that is not before the place.
enter({Turn, Position} = Place, #{timeline := Timeline}, Cursor) ->
    Arrangement = midiio_timeline:arrangement(Turn, Timeline),
    Cursor#cursor{
        entered = Place,
        song_id = midiio_arrangement:song_id(Arrangement),
        tick = round_up_to_sixteenth(first_tick(Position, Arrangement)),
        preamble = []
    }.

resynchronise(Cursor) ->
    Cursor#cursor{preamble = stop_if_running(Cursor) ++ [song_position(Cursor), ?CONTINUE]}.

%% A receiver accepts a position only while it is stopped.
stop_if_running(#cursor{receiver = #receiver{may_be_running = true}}) -> [?STOP];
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
            ?STOP -> Receiver#receiver{may_be_running = false};
            <<?SONG_POSITION, _, _>> -> Receiver#receiver{tick = Tick, is_located = true};
            _ -> #receiver{may_be_running = true, tick = Tick}
        end,
    Cursor#cursor{receiver = Updated}.

tick_length(Tempo) -> ?NS_PER_MINUTE / (Tempo * ?TICKS_PER_BEAT).

position_of(Tick, Arrangement) -> midiio_arrangement:position_at(Tick / ?TICKS_PER_BEAT, Arrangement).

first_tick(Position, Arrangement) ->
    ceil(midiio_arrangement:beat_at(Position, Arrangement) * ?TICKS_PER_BEAT - ?ROUNDING_MARGIN).

round_up_to_sixteenth(Tick) ->
    (Tick + ?TICKS_PER_SIXTEENTH - 1) div ?TICKS_PER_SIXTEENTH * ?TICKS_PER_SIXTEENTH.
