%% The process that records inputs. It receives from them through `midiio_source', and keeps what
%% arrives in a `midiio_take'. A gap is a point in a track at which its input or device went away.
-module(midiio_recorder).
-behaviour(gen_server).
-include("midiio_public.hrl").

?MODULEDOC("A process that records inputs as a song, which is called a take. It keeps channel
messages and SysEx, each at the time that its input gave it. Clock, transport and time code are left
out.

A take is always a valid song that ends in silence. The notes and pedals that are down when it is
stopped, or when an input goes away, are released at that moment.

With the option `clock` or `player`, the take is placed on that timeline. Tick 0 is its beat 0, or
with `start` its beat at that time. Its tempos are written as they were heard, and a player's time
signatures too. A follower's tempo is averaged, and written again when it has changed by 1%.

| when the timeline | the take |
|---|---|
| loops or jumps before the first message | begins in the pass in which that message comes, unless it has a `start` |
| loops, or begins the next song | goes on where the last turn ended |
| jumps forwards | jumps as far |
| jumps backwards | goes on from its next whole beat, and keeps the position within the beat |
| is stopped | stands still. Settings are kept, a note-off ends its note at the stop, and a note that is still held begins where the timeline runs again. Other notes are left out. |
| ends with its process | goes on at the last pace, or stays stopped, until a process of that name is back |").

-export([child_spec/1, start_link/1, stop/1, song/1, info/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-export_type([recorder/0, spec/0, take/0, info/0]).

-type recorder() :: gen_server:server_ref().
-type spec() :: #{
    inputs := [midiio_source:source(), ...],
    name => midiio_service:name(),
    backend => midiio:backend(),
    start => midiio:time(),
    tempo => number(),
    clock => midiio_clock:clock(),
    player => midiio_player:player(),
    time_signature => {Numerator :: 1..255, Denominator :: pos_integer()},
    length => midiio_file:position(),
    notify => pid() | atom(),
    division => 1..32767,
    max_events => pos_integer(),
    max_bytes => pos_integer()
}.
-type drop_reason() :: midiio:drop_reason() | disconnected | paused.
-type take() :: {ok, midiio_file:song(), [{dropped, drop_reason(), pos_integer()}]}.
-type info() :: #{
    state := recording | finished,
    events := non_neg_integer(),
    bytes := non_neg_integer(),
    drops := non_neg_integer()
}.

%% The largest `max_events'. It is below a song's limit, because the take adds events that release
%% the held notes and pedals and that end the tracks.
-define(MAX_EVENTS, 8000000).
%% Only channel messages, whose status bytes are below F0, and SysEx (F0) are recorded.
-define(LAST_RECORDED_STATUS, 16#F0).
%% How many messages may wait for each input. It is about as many as a take holds by default.
-define(MAX_QUEUE, 1000000).
%% How far ahead the end of a take is looked for. A loop has no last turn to look up to.
-define(LOOK_AHEAD_NS, 1000000000).
%% Looking for the end takes longer as the timeline grows. After a change it is put off by this many
%% times its last duration, so that a stream of changes can't keep the recorder busy.
-define(CHECK_COST_FACTOR, 10).

-record(state, {
    take :: midiio_take:take(),
    inputs :: midiio_source:inputs(),
    timeline_source :: {clock | player, gen_server:server_ref()} | none,
    %% A source that has gone is not asked, because a call to a node that is down can take seconds.
    is_source_lost = false :: boolean(),
    notify :: pid() | atom() | none,
    %% A take with a length can't end before the time in `check_at'. It has `reached' its end before
    %% the inputs have been read up to there, and is `finished' afterwards.
    progress :: endless | {check_at, midiio:time()} | reached | finished,
    check_cost = 0 :: integer()
}).

-type request() ::
    info | song | stop | {timeline_changed, midiio_timeline:timeline()} | timeline_lost.

%% The state is `closed' after `stop/1'.
-type state() :: closed | #state{}.

?DOC("Returns a child specification for a supervisor. It takes the same map as `start_link/1`.

```erlang
#{id := tape} = midiio_recorder:child_spec(#{name => tape, inputs => [keys]}).
```").
-spec child_spec(spec()) -> supervisor:child_spec().
child_spec(Spec) -> midiio_service:child_spec(?MODULE, Spec, ?BLAMING([Spec], settings(Spec))).

?DOC("Starts a recorder, which records at once. The key `inputs` is required, and each of its items
gets a track. An item is one of these:

- A target, as for `midiio:open_input/2`, which the recorder opens.
- A supervised input. Give that port `format => full`, or else its messages are timed only when they
  reach the recorder. Recording goes on when the port, its device or midiio itself comes back.
- An input that the caller has open. The recorder borrows it, and gives it back when it stops. Until
  then the caller receives none of its messages. To record and listen at once, use a supervised
  input, or open the device twice.

| option | default | meaning |
|---|---|---|
| `name` | none | the name to register the process under: an atom, `{global, Term}` or `{via, Module, Term}` |
| `backend` | the default backend | the backend of the targets |
| `start` | the first message's time, or the timeline's beat 0 | the monotonic time of tick 0, in nanoseconds, which may be in the future |
| `tempo` | 120 | quarter notes a minute; it can't be given with `clock` or `player` |
| `clock` | none | a `midiio_clock`, on any node, whose timeline places the take |
| `player` | none | a `midiio_player` on this node, in place of `clock` |
| `time_signature` | none, or the player's | `{Numerator, Denominator}`, which is written at tick 0 |
| `length` | none | the position in the take at which recording and the tracks end, as in `midiio_file:locate/2` but not a marker; `{bar, 3}` is two bars |
| `notify` | none | the process that gets `{midi_recorder, Pid, finished}` when the take has reached its `length` |
| `division` | 960 | ticks in a quarter note |
| `max_events`, `max_bytes` | 1,048,576 and 64 MiB | when either is reached, all further messages are dropped as `queue_full` |

A note that is held at `start` begins at tick 0, and one that ended before it is left out. Other
messages from before `start` are put at tick 0. Messages after the `length` are ignored. The tracks
have that length even if the recorder is stopped earlier.

It returns `{error, noproc}` if the clock or the player is not there, `not_a_clock` or
`not_a_player` as the reason if it is the other kind, and `not_local` for a player on another node.

While the recorder is busy or suspended, up to 1,000,000 messages or 64 MiB wait for each input,
outside its mailbox. A supervised input is also subject to its port's `max_queue`, and to a limit of
65,536 messages on their way from the port. What exceeds a limit is counted as `queue_full`. So
are all messages after the recorder has kept 262,144 changes of a timeline.

```erlang
{ok, _} = midiio_recorder:start_link(#{inputs => [{virtual, \"Tape\"}], tempo => 96}).
```").
-spec start_link(spec()) -> {ok, pid()} | {error, term()}.
start_link(Spec) ->
    #{inputs := Sources} = Settings = ?BLAMING([Spec], settings(Spec)),
    midiio_source:start_link(?MODULE, Sources, Settings#{max_queue => ?MAX_QUEUE}).

settings(Spec) ->
    case midiio_service:settings(recorder, [inputs], Spec) of
        #{max_events := Count} when Count > ?MAX_EVENTS ->
            midiio_error:badarg(Spec, "the option max_events must be in 1..~B", [?MAX_EVENTS]);
        #{inputs := Sources} = Settings when length(Sources) > 0 ->
            lists:foreach(fun midiio_source:check/1, Sources),
            check_timing(Spec),
            check_length(Spec),
            Settings;
        #{} ->
            midiio_error:badarg(Spec, <<"a recorder's inputs are a list of at least one">>)
    end.

check_timing(Spec) ->
    case maps:keys(maps:with([clock, player, tempo], Spec)) of
        [_, _ | _] ->
            midiio_error:badarg(Spec, <<"a recorder takes only one of clock, player and tempo">>);
        [Source] when Source =/= tempo, is_map_key(start, Spec) ->
            _ = midiio_argument:time(maps:get(start, Spec)),
            ok;
        _ ->
            ok
    end.

%% A player's time signatures are not known yet.
check_length(#{length := {bar, _, Beat}} = Spec) when not is_map_key(player, Spec) ->
    case maps:get(time_signature, Spec, {4, 4}) of
        {Beats, _} when Beat < Beats + 1 -> ok;
        {Beats, _} -> midiio_error:badarg(Spec, "the length's bar has only ~B beats", [Beats])
    end;
check_length(#{}) ->
    ok.

?DOC("Stops the recorder, and returns its take as `song/1` does.

```erlang
{ok, #{tracks := [_]}, []} = midiio_recorder:stop(Tape).
```").
-spec stop(recorder()) -> take().
stop(Recorder) -> midiio_service:call(Recorder, stop).

?DOC("Returns the take as if it were stopped now, and goes on recording.

The result also lists what is missing, as `{dropped, Reason, Count}`. Besides the reasons of an
input, there are three more. `disconnected` counts the gaps: the times that a device, an input or
the midiio application went away. `untranslatable` counts what a supervised input gave as a MIDI 2.0
packet, or as a term of its `sysex` module. `paused` counts the notes that were left out because the
timeline was stopped. Those before it first ran count only if it never did.

```erlang
{ok, Take, []} = midiio_recorder:song(Tape),
ok = midiio_file:write(\"take.mid\", Take).
```").
-spec song(recorder()) -> take().
song(Recorder) -> midiio_service:call(Recorder, song).

?DOC("Returns a map with the numbers of `events` and `bytes` that were recorded, and of `drops`.
Notes that were played in a pause count as events here, and as drops only in the take. The `state`
is `finished` once the take has reached its `length`, and `recording` until then.

```erlang
#{state := recording, events := 0} = midiio_recorder:info(Tape).
```").
-spec info(recorder()) -> info().
info(Recorder) -> midiio_service:call(Recorder, info).

?DOC(false).
-spec init(map()) -> {ok, state(), timeout()} | {stop, term()}.
init(#{inputs := Sources} = Settings) ->
    case watch(Settings, midiio_take:new(length(Sources), Settings)) of
        {ok, Source, Take} -> open(Source, Take, Settings);
        {error, Reason} -> midiio_service:init_failed(Reason, Settings)
    end.

watch(Settings, Take) ->
    case maps:to_list(maps:with([clock, player], Settings)) of
        [] ->
            {ok, none, Take};
        [{Kind, Process} = Source] ->
            case midiio_timeline_watcher:start(Kind, Process) of
                {ok, Timeline} ->
                    Now = midiio_service:now_ns(),
                    {ok, Source, midiio_take:update_timeline(Timeline, Now, Take)};
                {error, _} = Error ->
                    Error
            end
    end.

open(Source, Take, #{inputs := Sources} = Settings) ->
    case midiio_source:open(Sources, Settings) of
        {ok, Inputs} ->
            Progress =
                case Settings of
                    #{length := _} -> {check_at, midiio_service:now_ns()};
                    #{} -> endless
                end,
            State = #state{
                take = Take,
                inputs = Inputs,
                timeline_source = Source,
                notify = maps:get(notify, Settings, none),
                progress = Progress
            },
            {ok, State, timeout(State)};
        {error, Reason} ->
            midiio_service:init_failed(Reason, Settings)
    end.

?DOC(false).
-spec handle_call(request(), gen_server:from(), #state{}) ->
    {reply, term(), #state{}, timeout()} | {stop, normal, take(), closed}.
handle_call(stop, _, #state{inputs = Inputs} = State) ->
    {stop, normal, result(fetch_timeline(record(midiio_source:close(Inputs), State))), closed};
handle_call(Request, _, Before) ->
    {Reply, State} = handle_request(Request, Before),
    {reply, Reply, State, timeout(State)}.

handle_request(info, Before) ->
    #state{take = Take} = State = advance(catch_up(Before)),
    case State#state.progress of
        finished -> {(midiio_take:counts(Take))#{state => finished}, State};
        _ -> {(midiio_take:counts(Take))#{state => recording}, State}
    end;
handle_request(song, Before) ->
    State = fetch_timeline(catch_up(Before)),
    {result(State), State};
handle_request({timeline_changed, Timeline}, State) ->
    {ok, advance(update_timeline(Timeline, State#state{is_source_lost = false}))};
handle_request(timeline_lost, State) ->
    {ok, State#state{is_source_lost = true}}.

?DOC(false).
-spec handle_cast(term(), #state{}) -> {noreply, #state{}, timeout()}.
handle_cast(_, State) -> continue(State).

?DOC(false).
-spec handle_info(term(), #state{}) -> {noreply, #state{}, timeout()}.
handle_info(Message, State) ->
    case midiio_source:handle_info(Message, State#state.inputs) of
        {Events, Inputs} -> continue(record(Events, State#state{inputs = Inputs}));
        unknown -> continue(State)
    end.

?DOC(false).
-spec terminate(term(), state()) -> term().
terminate(_, #state{inputs = Inputs}) -> midiio_source:close(Inputs);
terminate(_, closed) -> ok.

continue(Before) ->
    State = advance(Before),
    {noreply, State, timeout(State)}.

result(#state{take = Take}) ->
    {Song, Drops} = midiio_take:to_song(midiio_service:now_ns(), Take),
    {ok, Song, Drops}.

%%% The inputs

catch_up(State) ->
    {Events, Inputs} = midiio_source:catch_up(State#state.inputs),
    record(Events, State#state{inputs = Inputs}).

record(Events, State) -> lists:foldl(fun record_event/2, State, Events).

record_event({Track, {message, <<Status, _/binary>> = Bytes, Time}}, Before) when
    Status =< ?LAST_RECORDED_STATUS
->
    %% A recorder that is behind must find the end before it keeps messages from beyond it.
    #state{take = Take} = State = check_end(Time, Before),
    Added = midiio_take:add_message(Track, Time, Bytes, Take),
    case midiio_take:first_time(Added) =:= midiio_take:first_time(Take) of
        true -> State#state{take = Added};
        false -> check_by(Time, State#state{take = Added})
    end;
record_event({_, {message, _, _}}, State) ->
    State;
record_event(_, #state{progress = finished} = State) ->
    State;
record_event({Track, disconnected}, #state{take = Take} = State) ->
    State#state{take = midiio_take:add_gap(Track, midiio_service:now_ns(), Take)};
record_event({_, {dropped, Reason, Count}}, #state{take = Take} = State) ->
    State#state{take = midiio_take:add_drops(Reason, Count, Take)}.

%%% The timeline

fetch_timeline(#state{timeline_source = {Kind, Process}, is_source_lost = false} = State) when
    State#state.progress =/= reached, State#state.progress =/= finished
->
    case midiio_timeline_watcher:fetch(Kind, Process) of
        {ok, Timeline} -> update_timeline(Timeline, State);
        %% The source has gone, and the take goes on by its copy.
        {error, _} -> State
    end;
fetch_timeline(State) ->
    State.

update_timeline(Timeline, #state{take = Take, check_cost = Cost} = State) ->
    Now = midiio_service:now_ns(),
    Updated = State#state{take = midiio_take:update_timeline(Timeline, Now, Take)},
    check_by(Now + ?CHECK_COST_FACTOR * Cost, Updated).

%%% The option `length'

timeout(#state{progress = {check_at, Time}}) -> midiio_service:timeout_until(Time);
timeout(#state{progress = reached}) -> 0;
timeout(#state{}) -> infinity.

check_by(Time, #state{progress = {check_at, Planned}} = State) ->
    State#state{progress = {check_at, min(Time, Planned)}};
check_by(_, State) ->
    State.

advance(Before) ->
    case check_end(midiio_service:now_ns(), Before) of
        #state{progress = reached} = Reached ->
            %% The inputs may still hold messages, and reports of drops, from before the end.
            State = catch_up(Reached),
            notify_finished(State),
            State#state{progress = finished};
        State ->
            State
    end.

notify_finished(#state{notify = none}) ->
    ok;
notify_finished(#state{notify = Process}) ->
    midiio_service:notify(Process, {midi_recorder, self(), finished}).

check_end(Now, #state{progress = {check_at, Time}} = Before) when Time =< Now ->
    case plan_check(Now, Before) of
        %% A change that moves the end may still be on its way.
        #state{progress = {check_at, End}} when End =< Now ->
            finish_if_due(Now, plan_check(Now, fetch_timeline(Before)));
        State ->
            State
    end;
check_end(_, State) ->
    State.

plan_check(Now, #state{take = Take} = State) ->
    Began = midiio_service:now_ns(),
    Horizon = Now + ?LOOK_AHEAD_NS,
    End = midiio_take:end_time(Now, Horizon, Take),
    Cost = midiio_service:now_ns() - Began,
    State#state{progress = {check_at, min(End, Horizon)}, check_cost = Cost}.

finish_if_due(Now, #state{progress = {check_at, End}, take = Take} = State) when End =< Now ->
    State#state{progress = reached, take = midiio_take:finish(End, Take)};
finish_if_due(_, State) ->
    State.
