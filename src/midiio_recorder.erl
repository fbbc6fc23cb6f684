%% The process that records inputs. It receives from them through `midiio_source', and keeps what
%% arrives in a `midiio_take'. A gap is a point in a track at which its input or device went away.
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
%% How many messages may wait for each input. It is about as many as a take holds by default.
-define(MAX_QUEUE, 1000000).

-record(state, {take :: midiio_take:take(), inputs :: midiio_source:inputs()}).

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
| `start` | the first message's time | the monotonic time of tick 0, in nanoseconds |
| `tempo` | 120 | quarter notes a minute |
| `division` | 960 | ticks in a quarter note |
| `max_events`, `max_bytes` | 1,048,576 and 64 MiB | when either is reached, all further messages are dropped as `queue_full` |

A note that is held at `start` begins at tick 0, and one that ended before it is left out. Other
messages from before `start` are put at tick 0.

While the recorder is busy or suspended, up to 1,000,000 messages or 64 MiB wait for each input,
outside its mailbox. A supervised input is also subject to its port's `max_queue`, and to a limit of
65,536 messages on their way from the port. What exceeds a limit is counted as `queue_full`.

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
init(#{inputs := Sources} = Settings) ->
    case midiio_source:open(Sources, Settings) of
        {ok, Inputs} ->
            {ok, #state{take = midiio_take:new(length(Sources), Settings), inputs = Inputs}};
        {error, Reason} ->
            midiio_service:init_failed(Reason, Settings)
    end.

?DOC(false).
-spec handle_call(info | song | stop, gen_server:from(), #state{}) ->
    {reply, term(), #state{}} | {stop, normal, take(), closed}.
handle_call(info, _, State) ->
    #state{take = Take} = Current = catch_up(State),
    {reply, midiio_take:counts(Take), Current};
handle_call(song, _, State) ->
    #state{take = Take} = Current = catch_up(State),
    {reply, result(Take), Current};
handle_call(stop, _, #state{take = Take, inputs = Inputs}) ->
    {stop, normal, result(record(midiio_source:close(Inputs), Take)), closed}.

?DOC(false).
-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_, State) -> {noreply, State}.

?DOC(false).
-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info(Message, #state{take = Take} = State) ->
    case midiio_source:handle_info(Message, State#state.inputs) of
        {Events, Inputs} -> {noreply, #state{take = record(Events, Take), inputs = Inputs}};
        unknown -> {noreply, State}
    end.

?DOC(false).
-spec terminate(term(), state()) -> term().
terminate(_, #state{inputs = Inputs}) -> midiio_source:close(Inputs);
terminate(_, closed) -> ok.

result(Take) -> {ok, midiio_take:to_song(now_ns(), Take), midiio_take:drops(Take)}.

catch_up(#state{take = Take} = State) ->
    {Events, Inputs} = midiio_source:catch_up(State#state.inputs),
    #state{take = record(Events, Take), inputs = Inputs}.

record(Events, Take) -> lists:foldl(fun record_event/2, Take, Events).

record_event({Track, {message, <<Status, _/binary>> = Bytes, Time}}, Take) when
    Status =< ?LAST_RECORDED_STATUS
->
    midiio_take:add_message(Track, Time, Bytes, Take);
record_event({_, {message, _, _}}, Take) ->
    Take;
record_event({Track, disconnected}, Take) ->
    midiio_take:add_gap(Track, now_ns(), Take);
record_event({_, {dropped, Reason, Count}}, Take) ->
    midiio_take:add_drops(Reason, Count, Take).

now_ns() -> erlang:monotonic_time(nanosecond).
