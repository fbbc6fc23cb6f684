-module(midiio_clock).
-behaviour(gen_server).
-include("midiio_public.hrl").

?MODULEDOC("A process that sends MIDI clock to an output, as a leader, or follows the clock that an
input receives. A beat is a quarter note. Tempos are beats a minute, and positions are beats from
the start of the song.

A leader sends 24 ticks (Clock messages) a beat while it runs. It schedules five seconds ahead, and
does not drift. A follower estimates the tempo and the position as `midiio_tempo` does. It returns
`{error, following}` from `start/1`, `stop/1`, `continue/1`, `song_position/2` and `set_tempo/2`.").

-export([child_spec/1, start_link/1, close/1]).
-export([start/1, stop/1, continue/1, song_position/2, set_tempo/2]).
-export([tempo/1, position/1, is_running/1, beat_time/2, next_beat/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-export_type([clock/0, spec/0]).

-type clock() :: gen_server:server_ref().
-type spec() ::
    #{output := midiio:output(), name => midiio_service:name(), tempo => number()}
    | #{
        input := midiio_source:source(), name => midiio_service:name(), backend => midiio:backend()
    }.
-type result() :: ok | {error, following | midiio:reason()}.
-type state() ::
    {leader, midiio_clock_leader:leader()}
    | {follower, midiio_tempo:state(), midiio_source:inputs()}.

?DOC("Returns a child specification for a supervisor. It takes the same map as `start_link/1`.

```erlang
#{id := beat} = midiio_clock:child_spec(#{name => beat, output => Out}).
```").
-spec child_spec(spec()) -> supervisor:child_spec().
child_spec(Spec) -> midiio_service:child_spec(?MODULE, Spec, ?BLAMING([Spec], settings(Spec))).

?DOC("Starts a leader or a follower. Both take a `name` to register the process under.

A leader needs `output`. It is stopped at first, and its `tempo` is 120 unless you give another. A
follower needs `input`, which is like an item of `inputs` in `midiio_recorder:start_link/1`.

```erlang
{ok, _} = midiio_clock:start_link(#{input => {virtual, \"Clock in\"}}),
{ok, _} = midiio_clock:start_link(#{output => Out, tempo => 97.5}).
```").
-spec start_link(spec()) -> {ok, pid()} | {error, term()}.
start_link(Spec) ->
    case ?BLAMING([Spec], settings(Spec)) of
        #{input := Source} = Settings -> midiio_source:start_link(?MODULE, [Source], Settings);
        Settings -> midiio_service:start_link(?MODULE, Settings)
    end.

settings(#{input := Source} = Spec) ->
    midiio_source:check(Source),
    midiio_service:settings(clock, [input], Spec);
settings(Spec) ->
    #{output := Out} = Settings = midiio_service:settings(clock, [output], Spec),
    midiio_service:check_output(Out),
    Settings.

?DOC("Stops the process. A leader that is running sends a Stop message first.

```erlang
ok = midiio_clock:close(Clock).
```").
-spec close(clock()) -> ok.
close(Clock) -> midiio_service:stop(Clock).

?DOC("Sends a Start message, and begins to tick from beat 0.

```erlang
ok = midiio_clock:start(Clock).
```").
-spec start(clock()) -> result().
start(Clock) -> call(Clock, {command, start}).

?DOC("Sends a Stop message, stops ticking, and keeps the position.

```erlang
ok = midiio_clock:stop(Clock).
```").
-spec stop(clock()) -> result().
stop(Clock) -> call(Clock, {command, stop}).

?DOC("Sends a Continue message, and ticks on from the position.

```erlang
ok = midiio_clock:continue(Clock).
```").
-spec continue(clock()) -> result().
continue(Clock) -> call(Clock, {command, continue}).

?DOC("Goes to a position in sixteenth notes (0..16383), and sends it as a Song Position message. A
running clock sends a Stop before that, and a Continue after it.

```erlang
ok = midiio_clock:song_position(Clock, 64).
```").
-spec song_position(clock(), 0..16383) -> result().
song_position(Clock, Sixteenths) ->
    call(Clock, {command, {song_position, check(Clock, sixteenths, Sixteenths)}}).

?DOC("Changes the tempo from now on, to between 5 and 1,000 beats a minute.

```erlang
ok = midiio_clock:set_tempo(Clock, 140).
```").
-spec set_tempo(clock(), number()) -> result().
set_tempo(Clock, Tempo) -> call(Clock, {command, {tempo, check(Clock, tempo, Tempo)}}).

?DOC("Returns the tempo in beats a minute, or `undefined` while a follower does not know it yet.

```erlang
120.0 = midiio_clock:tempo(Clock).
```").
-spec tempo(clock()) -> float() | undefined.
tempo(Clock) -> call(Clock, {query, tempo}).

?DOC("Returns the position, in beats from the start of the song.

```erlang
_Beats = midiio_clock:position(Clock).
```").
-spec position(clock()) -> float().
position(Clock) -> call(Clock, {query, position}).

?DOC("Returns whether the clock has been started or continued, and not stopped since.

```erlang
false = midiio_clock:is_running(Clock).
```").
-spec is_running(clock()) -> boolean().
is_running(Clock) -> call(Clock, {query, is_running}).

?DOC("Returns the time of a beat, which may be a fraction, for use with `midiio:send_at/3`. It
returns `undefined` unless the clock is running and its tempo is known.

```erlang
ok = midiio_clock:start(Clock),
ok = midiio:send_at(Out, midiio_clock:beat_time(Clock, 4), {note_on, 9, 49, 100}).
```").
-spec beat_time(clock(), number()) -> midiio:time() | undefined.
beat_time(Clock, Beat) -> call(Clock, {query, {beat_time, check(Clock, beat, Beat)}}).

?DOC("Returns the next whole beat as `{Beat, Time}`. It returns `undefined` when `beat_time/2` does,
and also when a follower has received no tick for a beat.

```erlang
ok = midiio_clock:start(Clock),
{_Beat, _Time} = midiio_clock:next_beat(Clock).
```").
-spec next_beat(clock()) -> {non_neg_integer(), midiio:time()} | undefined.
next_beat(Clock) ->
    Beat = floor(position(Clock)) + 1,
    Now = erlang:monotonic_time(nanosecond),
    %% A follower's position is that of its last tick, so the first of these may have passed.
    Times = [{Number, beat_time(Clock, Number)} || Number <- [Beat, Beat + 1]],
    case [Coming || {_, Time} = Coming <- Times, is_integer(Time), Time > Now] of
        [Next | _] -> Next;
        [] -> undefined
    end.

check(Clock, Rule, Value) -> ?BLAMING([Clock, Value], midiio_options:argument(Rule, Value)).

call(Clock, Request) -> midiio_service:call(Clock, Request).

?DOC(false).
-spec init(map()) -> {ok, state()} | {stop, term()}.
init(Settings) ->
    %% This lets `terminate/2' send a Stop when a supervisor shuts the clock down.
    process_flag(trap_exit, true),
    case open(Settings) of
        {ok, State} -> {ok, State};
        {error, Reason} -> midiio_service:init_failed(Reason, Settings)
    end.

open(#{output := Out, tempo := Tempo}) ->
    case midiio_service:open_track(Out, #{}) of
        {ok, Track} -> {ok, {leader, midiio_clock_leader:new(Track, Tempo)}};
        {error, _} = Error -> Error
    end;
open(#{input := Source} = Settings) ->
    case midiio_source:open([Source], Settings) of
        {ok, Inputs} -> {ok, {follower, midiio_tempo:new(), Inputs}};
        {error, _} = Error -> Error
    end.

?DOC(false).
-spec handle_call(term(), gen_server:from(), state()) -> {reply, term(), state()}.
handle_call({command, Command}, _, {leader, Leader}) ->
    {Result, Changed} = midiio_clock_leader:handle_command(Command, Leader),
    {reply, Result, {leader, Changed}};
handle_call({command, _}, _, State) ->
    {reply, {error, following}, State};
handle_call({query, Query}, _, {leader, Leader} = State) ->
    {reply, answer(Query, midiio_clock_leader, Leader), State};
handle_call({query, Query}, _, {follower, Estimate, Inputs}) ->
    {follower, Current, _} = State = follow(midiio_source:catch_up(Inputs), Estimate),
    {reply, answer(Query, midiio_tempo, Current), State}.

%% Both modules export `tempo/1', `position/1', `is_running/1' and `beat_time/2'.
answer({beat_time, Beat}, Module, Data) -> Module:beat_time(Beat, Data);
answer(Function, Module, Data) -> Module:Function(Data).

?DOC(false).
-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_, State) -> {noreply, State}.

?DOC(false).
-spec handle_info(term(), state()) -> {noreply, state()}.
handle_info(Message, {leader, Leader}) ->
    {noreply, {leader, midiio_clock_leader:handle_info(Message, Leader)}};
handle_info(Message, {follower, Estimate, Inputs} = State) ->
    case midiio_source:handle_info(Message, Inputs) of
        unknown -> {noreply, State};
        Received -> {noreply, follow(Received, Estimate)}
    end.

follow({Events, Inputs}, Estimate) ->
    {follower, lists:foldl(fun follow_event/2, Estimate, Events), Inputs}.

follow_event({_, {message, Bytes, Time}}, Estimate) -> midiio_tempo:feed(Bytes, Time, Estimate);
%% A leader whose device has gone can no longer send its Stop.
follow_event({_, disconnected}, Estimate) -> midiio_tempo:feed(stop, 0, Estimate);
follow_event({_, {dropped, _, _}}, Estimate) -> Estimate.

?DOC(false).
-spec terminate(term(), state()) -> term().
terminate(_, {leader, Leader}) ->
    case midiio_clock_leader:is_running(Leader) of
        true -> midiio_clock_leader:handle_command(stop, Leader);
        false -> ok
    end;
terminate(_, {follower, _, Inputs}) ->
    midiio_source:close(Inputs).
