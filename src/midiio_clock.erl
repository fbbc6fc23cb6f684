-module(midiio_clock).
-behaviour(gen_server).
-include("midiio_public.hrl").

?MODULEDOC("A MIDI clock that leads an output, or follows an input. Tempos are beats a minute, and
positions are beats from the song's start.

A leader sends 24 ticks a beat while it runs. It schedules five seconds ahead, and doesn't drift. A
follower gives `{error, following}` for the commands, and estimates as `midiio_tempo` does.").

-export([child_spec/1, start_link/1, close/1]).
-export([start/1, stop/1, continue/1, song_position/2, set_tempo/2]).
-export([tempo/1, position/1, is_running/1, beat_time/2, next_beat/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-export_type([clock/0, spec/0]).

-type clock() :: gen_server:server_ref().
-type spec() ::
    #{output := midiio:output(), name => atom(), tempo => number()}
    | #{input := midiio_source:source(), name => atom(), backend => midiio:backend()}.
-type result() :: ok | {error, following | midiio:reason()}.
-type state() ::
    closed
    | {midiio_pulse, midiio_pulse:pulse()}
    | {midiio_tempo, midiio_tempo:state(), midiio_source:loans()}.

?DOC("For a supervisor. It takes what `start_link/1` does.

```erlang
#{id := beat} = midiio_clock:child_spec(#{name => beat, output => Out}).
```").
-spec child_spec(spec()) -> supervisor:child_spec().
child_spec(Spec) -> midiio_service:child_spec(?MODULE, Spec, ?BLAMING([Spec], settings(Spec))).

?DOC("With `output`, starts a leader that is stopped, at a `tempo` of 120 by default. With `input`,
which is as in `midiio_recorder:start_link/1`, starts a follower. Both take a `name`.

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
    _ = midiio_source:check(Source),
    midiio_service:settings(clock, [input], Spec);
settings(Spec) ->
    #{output := Out} = Settings = midiio_service:settings(clock, [output], Spec),
    midiio_service:check_output(Out),
    Settings.

?DOC("Ends the process. A leader that runs sends a stop first.

```erlang
ok = midiio_clock:close(Clock).
```").
-spec close(clock()) -> ok.
close(Clock) -> midiio_service:stop(Clock).

?DOC("Sends a start, and ticks from beat 0.

```erlang
ok = midiio_clock:start(Clock).
```").
-spec start(clock()) -> result().
start(Clock) -> call(Clock, {obey, start}).

?DOC("Sends a stop, and keeps the position.

```erlang
ok = midiio_clock:stop(Clock).
```").
-spec stop(clock()) -> result().
stop(Clock) -> call(Clock, {obey, stop}).

?DOC("Sends a continue, and ticks from the position.

```erlang
ok = midiio_clock:continue(Clock).
```").
-spec continue(clock()) -> result().
continue(Clock) -> call(Clock, {obey, continue}).

?DOC("Goes to a position in sixteenths (0..16383), and sends it. While it runs, it stops before and
continues after.

```erlang
ok = midiio_clock:song_position(Clock, 64).
```").
-spec song_position(clock(), 0..16383) -> result().
song_position(Clock, Sixteenths) -> call(Clock, {obey, checked(Clock, sixteenths, Sixteenths)}).

?DOC("Changes the tempo from now on, to between 5 and 1,000 beats a minute.

```erlang
ok = midiio_clock:set_tempo(Clock, 140).
```").
-spec set_tempo(clock(), number()) -> result().
set_tempo(Clock, Tempo) -> call(Clock, {obey, checked(Clock, tempo, Tempo)}).

?DOC("Beats a minute, or `undefined` while a follower doesn't know.

```erlang
120.0 = midiio_clock:tempo(Clock).
```").
-spec tempo(clock()) -> float() | undefined.
tempo(Clock) -> call(Clock, {ask, tempo, []}).

?DOC("Beats from the song's start.

```erlang
_Beats = midiio_clock:position(Clock).
```").
-spec position(clock()) -> float().
position(Clock) -> call(Clock, {ask, position, []}).

?DOC("Whether the song runs.

```erlang
false = midiio_clock:is_running(Clock).
```").
-spec is_running(clock()) -> boolean().
is_running(Clock) -> call(Clock, {ask, is_running, []}).

?DOC("The time of a beat, which may be a fraction, for `midiio:send_at/3`. It is `undefined` unless
the song runs and its tempo is known.

```erlang
ok = midiio_clock:start(Clock),
ok = midiio:send_at(Out, midiio_clock:beat_time(Clock, 4), {note_on, 9, 49, 100}).
```").
-spec beat_time(clock(), number()) -> midiio:time() | undefined.
beat_time(Clock, Beat) -> call(Clock, {ask, beat_time, [element(2, checked(Clock, beat, Beat))]}).

?DOC("The next whole beat, as `{Beat, Time}`. It is `undefined` as for `beat_time/2`, and when the
ticks that a follower hears have ceased for a beat.

```erlang
ok = midiio_clock:start(Clock),
{_Beat, _Time} = midiio_clock:next_beat(Clock).
```").
-spec next_beat(clock()) -> {non_neg_integer(), midiio:time()} | undefined.
next_beat(Clock) ->
    Beat = floor(position(Clock)) + 1,
    Now = erlang:monotonic_time(nanosecond),
    Times = [{Number, beat_time(Clock, Number)} || Number <- [Beat, Beat + 1]],
    hd([Coming || {_, Time} = Coming <- Times, is_integer(Time), Time > Now] ++ [undefined]).

checked(Clock, Key, Value) -> {Key, ?BLAMING([Clock, Value], midiio_options:argument(Key, Value))}.

call(Clock, Request) -> midiio_service:call(Clock, Request).

?DOC(false).
-spec init([]) -> {ok, closed}.
init([]) ->
    process_flag(trap_exit, true),
    {ok, closed}.

?DOC(false).
-spec handle_call(term(), gen_server:from(), state()) -> {reply, term(), state()}.
handle_call({open, #{output := Out, tempo := Tempo}}, _, closed) ->
    case midiio_service:open_track(Out, #{}) of
        {ok, Track} -> {reply, ok, {midiio_pulse, midiio_pulse:new(Track, Tempo)}};
        {error, _} = Error -> {reply, Error, closed}
    end;
handle_call({open, #{input := Source, loans := Loans} = Settings}, _, closed) ->
    case midiio_source:listen([Source], Settings) of
        {ok, _} -> {reply, ok, {midiio_tempo, midiio_tempo:new(), Loans}};
        {error, _} = Error -> {reply, Error, closed}
    end;
handle_call({obey, Command}, _, {midiio_pulse, Before}) ->
    {Result, Pulse} = midiio_pulse:obey(Command, Before),
    {reply, Result, {midiio_pulse, Pulse}};
handle_call({obey, _}, _, State) ->
    {reply, {error, following}, State};
handle_call({ask, Question, Arguments}, _, State) ->
    {reply, apply(element(1, State), Question, Arguments ++ [element(2, State)]), State}.

?DOC(false).
-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_, State) -> {noreply, State}.

?DOC(false).
-spec handle_info(term(), state()) -> {noreply, state()}.
handle_info(Message, {midiio_pulse, Pulse}) ->
    {noreply, {midiio_pulse, midiio_pulse:hear(Message, Pulse)}};
handle_info({midi_event, Port, disconnected}, {midiio_tempo, _, _} = State) ->
    handle_info({midi, Port, stop, 0}, State);
handle_info(Message, {midiio_tempo, Tempo, Loans} = State) ->
    case midiio_source:heard(Message) of
        {_, Bytes, Time} -> {noreply, {midiio_tempo, midiio_tempo:feed(Bytes, Time, Tempo), Loans}};
        none -> {noreply, State}
    end;
handle_info(_, closed) ->
    {noreply, closed}.

?DOC(false).
-spec terminate(term(), state()) -> term().
terminate(_, {midiio_pulse, Pulse}) ->
    midiio_pulse:is_running(Pulse) andalso midiio_pulse:obey(stop, Pulse);
terminate(_, {midiio_tempo, _, Loans}) ->
    midiio_source:give_back(Loans);
terminate(_, closed) ->
    ok.
