%% A chain on simulated time: a player sends a song and its MIDI clock, a follower receives that
%% clock, and a second player plays the same song by the follower.
-module(midiio_simulated_chain).

-export([distances/3, playhead/2, song_feeder/2, tick_feeder/1]).

-define(MS, 1000000).
-define(SECOND, (1000 * ?MS)).

-record(chain, {
    now = 0 :: midiio:time(),
    follower :: midiio_clock_follower:follower(),
    playhead :: midiio_playhead:playhead(),
    feeder :: midiio_simulated_feeder:feeder(),
    random :: rand:state()
}).

%% Plays for this many seconds, with the given options of both players. Each tick arrives up to
%% `Jitter' nanoseconds late. Returns for each note its time, and how much later it was followed.
-spec distances({midiio_file:song(), map()}, pos_integer(), non_neg_integer()) ->
    [{midiio:time(), integer()}].
distances({Song, Options}, Seconds, Jitter) ->
    End = Seconds * ?SECOND,
    Paused = playhead(Song, Options),
    Idle = midiio_playhead:plan(Paused),
    {ok, Playing} = midiio_playhead:handle_command({play, now}, 0, Paused),
    Play = fun(Feeder) ->
        Started = midiio_simulated_feeder:set_plan(midiio_playhead:plan(Playing), Feeder),
        midiio_simulated_feeder:log(midiio_simulated_feeder:run_until(End, Started))
    end,
    Notes = note_ons(Play(song_feeder(#{}, Idle))),
    ClockMessages = [Entry || {_, <<_/binary>>} = Entry <- Play(tick_feeder(Idle))],
    Second = playhead(Song, Options#{follow => clock}),
    First = #chain{
        follower = midiio_clock_follower:new(0),
        playhead = Second,
        feeder = song_feeder(#{}, midiio_playhead:plan(Second)),
        random = rand:seed_s(exsss, Seconds)
    },
    Receive = fun({Time, Message}, Chain) -> receive_message(Message, Time, Jitter, Chain) end,
    #chain{feeder = Feeder} = lists:foldl(Receive, First, ClockMessages),
    pair(Notes, note_ons(midiio_simulated_feeder:log(Feeder)), End - ?SECOND).

receive_message(Message, Sent, Jitter, #chain{follower = Before} = Chain) ->
    {Delay, Random} = rand:uniform_s(Jitter + 1, Chain#chain.random),
    Timestamp = Sent + Delay - 1,
    Now = max(Chain#chain.now, Timestamp),
    Feeder = midiio_simulated_feeder:run_until(Now, Chain#chain.feeder),
    {_, Follower} = midiio_clock_follower:handle_message(Message, Timestamp, Before),
    Advanced = Chain#chain{now = Now, follower = Follower, feeder = Feeder, random = Random},
    case {midiio_clock_follower:plan(Before), midiio_clock_follower:plan(Follower)} of
        {Same, Same} ->
            Advanced;
        {_, #{timeline := Timeline}} ->
            Recent = midiio_timeline:recent(Timeline),
            Playhead = midiio_playhead:follow(Recent, Now, Chain#chain.playhead),
            Fed = midiio_simulated_feeder:set_plan(midiio_playhead:plan(Playhead), Feeder),
            Advanced#chain{playhead = Playhead, feeder = Fed}
    end.

note_ons(Log) -> [Entry || {_, <<9:4, _:4, _, Velocity>>} = Entry <- Log, Velocity > 0].

%% This fails unless the second player has played the same notes in the same order.
pair([{Time, Note} | Led], [{Followed, Note} | Rest], End) when Time < End ->
    [{Time, Followed - Time} | pair(Led, Rest, End)];
pair([{Time, _} | _], _, End) when Time >= End ->
    [];
pair(Led, Followed, _) ->
    error({different_notes, lists:sublist(Led, 4), lists:sublist(Followed, 4)}).

%% Returns a playhead that was made at time 0.
-spec playhead(midiio_file:song(), map()) -> midiio_playhead:playhead().
playhead(Song, Options) ->
    Settings = maps:merge(midiio_options:check(player, #{}), Options),
    Score = midiio_score:from_song(Song),
    {ok, Arrangement} = midiio_arrangement:new(Score, maps:with([from, to, loop], Settings)),
    midiio_playhead:new(Arrangement, [], Settings, 0).

-spec song_feeder(map(), midiio_plan:plan()) -> midiio_simulated_feeder:feeder().
song_feeder(Options, Plan) ->
    Defaults = #{routes => [], output => 0, chase_notes => false},
    Cursor = midiio_song_sequence:new(maps:merge(Defaults, Options), Plan),
    midiio_simulated_feeder:new(midiio_song_sequence, Cursor, Plan).

-spec tick_feeder(midiio_plan:plan()) -> midiio_simulated_feeder:feeder().
tick_feeder(Plan) ->
    midiio_simulated_feeder:new(midiio_tick_sequence, midiio_tick_sequence:new(Plan), Plan).
