%% The process that records inputs. It opens or borrows them through `midiio_source', receives from
%% each supervised input through a `midiio_recorder_feed', and keeps what arrives in a
%% `midiio_take'. A gap is a point in a track at which its input or device went away.
-module(midiio_recorder).
-behaviour(gen_server).
-include("midiio_public.hrl").

?MODULEDOC("A process that records inputs as a song, which is called a take. It keeps channel
messages and SysEx, each at the time that its input gave it. Clock, transport and time code are left
out.

A take is always a valid song that ends in silence. The notes and pedals that are down when it is
stopped, or when an input goes away, are released at that moment.").

-export([child_spec/1, start_link/1, stop/1, song/1, info/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-export_type([recorder/0, spec/0, take/0]).

-type recorder() :: gen_server:server_ref().
-type spec() :: #{
    inputs := [midiio_source:source(), ...],
    name => midiio_service:name(),
    backend => midiio:backend(),
    start => midiio:time(),
    tempo => number(),
    division => 1..32767,
    max_events => pos_integer(),
    max_bytes => pos_integer()
}.
-type drop_reason() :: midiio:drop_reason() | disconnected.
-type take() :: {ok, midiio_file:song(), [{dropped, drop_reason(), pos_integer()}]}.

%% The largest `max_events'. It is below a song's limit, because the take adds events that release
%% the held notes and pedals and that end the tracks.
-define(MAX_EVENTS, 8000000).
%% Only channel messages, whose status bytes are below F0, and SysEx (F0) are recorded.
-define(LAST_RECORDED_STATUS, 16#F0).

-record(state, {
    take :: midiio_take:take(),
    %% The track of each input that the recorder owns.
    inputs = #{} :: #{midiio:input() => pos_integer()},
    %% The owned inputs that have closed or disconnected, and whose gap has been recorded. Unlike a
    %% supervised input, they never come back.
    gone = [] :: [midiio:input()],
    %% There is one `midiio_recorder_feed' for each supervised input.
    feeds = [] :: [pid()],
    %% The inputs that are borrowed from the caller, and are given back when the recorder stops.
    loans :: midiio_source:loans()
}).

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
- An input that the caller has open. The recorder borrows it, and gives it back when it stops.

| option | default | meaning |
|---|---|---|
| `name` | none | the name to register the process under: an atom, `{global, Term}` or `{via, Module, Term}` |
| `backend` | the default backend | the backend of the targets |
| `start` | the first message's time | the monotonic time of tick 0, in nanoseconds |
| `tempo` | 120 | quarter notes a minute |
| `division` | 960 | ticks in a quarter note |
| `max_events`, `max_bytes` | 1,048,576 and 64 MiB | when either is reached, all further messages are dropped as `queue_full` |

A note that is held at `start` begins at tick 0, and one that ended before it is left out. Other
messages from before `start` are put at tick 0.

```erlang
{ok, _} = midiio_recorder:start_link(#{inputs => [{virtual, \"Tape\"}], tempo => 96}).
```").
-spec start_link(spec()) -> {ok, pid()} | {error, term()}.
start_link(Spec) ->
    #{inputs := Sources} = Settings = ?BLAMING([Spec], settings(Spec)),
    midiio_source:start_link(?MODULE, Sources, Settings).

settings(Spec) ->
    case midiio_service:settings(recorder, [inputs], Spec) of
        #{max_events := Count} when Count > ?MAX_EVENTS ->
            midiio_error:badarg(Spec, "the option max_events must be in 1..~B", [?MAX_EVENTS]);
        #{inputs := Sources} = Settings when length(Sources) > 0 ->
            lists:foreach(fun midiio_source:check/1, Sources),
            Settings;
        #{} ->
            midiio_error:badarg(Spec, <<"a recorder's inputs are a list of at least one">>)
    end.

?DOC("Stops the recorder, and returns its take as `song/1` does.

```erlang
{ok, #{tracks := [_]}, []} = midiio_recorder:stop(Tape).
```").
-spec stop(recorder()) -> take().
stop(Recorder) -> midiio_service:call(Recorder, stop).

?DOC("Returns the take as if it were stopped now, and goes on recording.

The result also lists what is missing, as `{dropped, Reason, Count}`. Besides the reasons of an
input, there are two more. `disconnected` counts the gaps: the times that a device, an input or the
midiio application went away. `untranslatable` counts what a supervised input gave as a MIDI 2.0
packet, or as a term of its `sysex` module.

```erlang
{ok, Take, []} = midiio_recorder:song(Tape),
ok = midiio_file:write(\"take.mid\", Take).
```").
-spec song(recorder()) -> take().
song(Recorder) -> midiio_service:call(Recorder, song).

?DOC("Returns a map with the numbers of `events` and `bytes` that were recorded, and of `drops`.

```erlang
#{events := 0} = midiio_recorder:info(Tape).
```").
-spec info(recorder()) -> #{events | bytes | drops => non_neg_integer()}.
info(Recorder) -> midiio_service:call(Recorder, info).

?DOC(false).
-spec init(map()) -> {ok, state()} | {stop, term()}.
init(#{inputs := Sources, loans := Loans} = Settings) ->
    Empty = #state{take = midiio_take:new(length(Sources), Settings), loans = Loans},
    case open_sources(lists:enumerate(Sources), Settings, Empty) of
        {ok, State} -> {ok, State};
        {error, Reason} -> midiio_service:init_failed(Reason, Settings)
    end.

?DOC(false).
-spec handle_call(term(), gen_server:from(), state()) ->
    {reply, term(), state()} | {stop, normal, take(), closed}.
handle_call(info, _, #state{take = Take} = State) ->
    {reply, midiio_take:counts(Take), State};
handle_call(song, _, State) ->
    Current = catch_up(State),
    {reply, result(now_ns(), Current), Current};
handle_call(stop, _, State) ->
    #state{inputs = Inputs, loans = Loans} = Current = catch_up(State),
    Now = now_ns(),
    %% An input reports its last drops when it is closed.
    lists:foreach(fun midiio:close/1, maps:keys(Inputs) -- maps:keys(Loans)),
    Final = record_mailbox(Current),
    midiio_source:give_back(Loans),
    {stop, normal, result(Now, Final), closed}.

?DOC(false).
-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_, State) -> {noreply, State}.

?DOC(false).
-spec handle_info(term(), state()) -> {noreply, state()}.
handle_info(Message, State) -> {noreply, handle_message(Message, State)}.

?DOC(false).
-spec terminate(term(), state()) -> ok.
terminate(_, #state{loans = Loans}) -> midiio_source:give_back(Loans);
terminate(_, closed) -> ok.

open_sources([], _, State) ->
    {ok, State};
open_sources([{Track, Source} | Rest], Settings, #state{inputs = Inputs, feeds = Feeds} = State) ->
    Opened =
        case midiio_source:is_supervised(Source) of
            true -> midiio_recorder_feed:start_link(Source, Track);
            false -> midiio_source:open(Source, Settings)
        end,
    case Opened of
        {ok, Feed} when is_pid(Feed) ->
            open_sources(Rest, Settings, State#state{feeds = [Feed | Feeds]});
        {ok, In} ->
            open_sources(Rest, Settings, State#state{inputs = Inputs#{In => Track}});
        {error, _} = Error ->
            Error
    end.

result(Now, #state{take = Take}) -> {ok, midiio_take:to_song(Now, Take), midiio_take:drops(Take)}.

%% Records all that has arrived so far. An input that another process has closed sends no event, so
%% this is also where that gap is found.
catch_up(#state{feeds = Feeds, inputs = Inputs} = State) ->
    lists:foreach(fun midiio_recorder_feed:flush/1, Feeds),
    Closed = [In || In <- maps:keys(Inputs), not maps:get(open, midiio:info(In))],
    lists:foldl(fun record_gap/2, record_mailbox(State), Closed).

%% Records at most as many messages as the mailbox holds now, so that it returns even in a flood.
record_mailbox(State) ->
    {message_queue_len, Count} = process_info(self(), message_queue_len),
    record_mailbox(Count, State).

record_mailbox(0, State) ->
    State;
record_mailbox(Count, State) ->
    receive
        Message when
            element(1, Message) =:= midi;
            element(1, Message) =:= midi_event;
            element(1, Message) =:= feed
        ->
            record_mailbox(Count - 1, handle_message(Message, State))
    after 0 -> State
    end.

handle_message({feed, Track, Message}, #state{take = Take} = State) ->
    State#state{take = add_to_take(Track, Message, Take)};
handle_message({midi_event, In, disconnected}, State) ->
    record_gap(In, State);
handle_message({midi_event, _, {dropped, Reason, Count}}, #state{take = Take} = State) ->
    State#state{take = midiio_take:add_drops(Reason, Count, Take)};
handle_message({midi, In, _, _} = Message, #state{take = Take, inputs = Inputs} = State) ->
    State#state{take = add_to_take(maps:get(In, Inputs, 1), Message, Take)};
handle_message(_, State) ->
    State.

record_gap(In, #state{inputs = Inputs, gone = Gone, take = Take} = State) ->
    case lists:member(In, Gone) of
        true ->
            State;
        false ->
            Track = maps:get(In, Inputs, 1),
            State#state{gone = [In | Gone], take = midiio_take:add_gap(Track, now_ns(), Take)}
    end.

add_to_take(Track, {midi_event, _, disconnected}, Take) ->
    midiio_take:add_gap(Track, now_ns(), Take);
add_to_take(_, {midi_event, _, {dropped, Reason, Count}}, Take) ->
    midiio_take:add_drops(Reason, Count, Take);
add_to_take(_, Message, Take) when
    element(1, Message) =:= ump; element(1, Message) =:= midi_sysex
->
    midiio_take:add_drops(untranslatable, 1, Take);
add_to_take(Track, Message, Take) ->
    case midiio_source:parse_message(Message) of
        {ok, <<Status, _/binary>> = Bytes, Time} when Status =< ?LAST_RECORDED_STATUS ->
            midiio_take:add_message(Track, Time, Bytes, Take);
        _ ->
            Take
    end.

now_ns() -> erlang:monotonic_time(nanosecond).
