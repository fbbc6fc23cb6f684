-module(midiio_clock).
-include("midiio_public.hrl").

?MODULEDOC("A process that keeps musical time. It is either a leader, which takes commands and sends
MIDI clock to any number of outputs, or a follower of the MIDI clock that an input receives. A beat
is a quarter note. Tempos are beats a minute, and positions are beats from the start of the song.

A leader sends 24 ticks (Clock messages) a beat while it runs. It schedules five seconds ahead, and
does not drift. It keeps its time while a supervised output is without its device or its node. When
that is back, it gets Stop, Song Position and Continue, and joins at the next sixteenth note. A
leader stops if all its outputs are unsupervised and have been closed or lost their devices.

A follower estimates the tempo and the position as `midiio_tempo` does. It returns
`{error, following}` from `start/1`, `stop/1`, `continue/1`, `song_position/2` and `set_tempo/2`.

A player can follow either kind, and a recorder can place its take by either.").

-export([child_spec/1, start_link/1, close/1]).
-export([start/1, start/2, stop/1, continue/1, song_position/2, set_tempo/2]).
-export([tempo/1, position/1, is_running/1, info/1, beat_time/2, beat_at/2, next_beat/1]).
-export([send_at_beat/4, subscribe/1, unsubscribe/1]).

-export_type([clock/0, spec/0, event/0, info/0]).

-define(SERVER, midiio_clock_server).
-define(MAX_OUTPUTS, 256).

-type clock() :: gen_server:server_ref().
-type spec() ::
    #{
        output => midiio:output() | [midiio:output()],
        name => midiio_service:name(),
        tempo => number(),
        tick_when_stopped => boolean(),
        late => play | skip
    }
    | #{
        input := midiio_source:source(),
        name => midiio_service:name(),
        backend => midiio:backend(),
        late => play | skip
    }.
-type event() ::
    start
    | stop
    | continue
    | {song_position, 0..16383}
    | {tempo, float()}
    | {beat, non_neg_integer(), midiio:time()}
    | {error, midiio:reason() | midiio:drop() | {late, pos_integer()}}.
-type info() :: #{
    role := leader | follower,
    running := boolean(),
    tempo := float() | undefined,
    position := float(),
    outputs := #{midiio:output() => connected | disconnected | closed},
    late := non_neg_integer(),
    drops := non_neg_integer()
}.
-type result() :: ok | {error, following | midiio:reason()}.

?DOC("Returns a child specification for a supervisor. It takes the same map as `start_link/1`.

```erlang
#{id := beat} = midiio_clock:child_spec(#{name => beat, output => Out}).
```").
-spec child_spec(spec()) -> supervisor:child_spec().
child_spec(Spec) -> midiio_service:child_spec(?MODULE, Spec, ?BLAMING([Spec], settings(Spec))).

?DOC("Starts a follower if it is given an `input`, and otherwise a leader, which is stopped at
first. A leader with no output is an internal clock, which only keeps time.

| key | default | meaning |
|---|---|---|
| `name` | none | an atom, `{global, Term}` or `{via, Module, Term}` to register the process under |
| `output` | `[]` | a leader's output, or a list of them |
| `tempo` | 120 | a leader's tempo |
| `tick_when_stopped` | `false` | whether a leader also ticks while it is stopped, so that receivers know the tempo before they start |
| `input` | none | a follower's input, which is like an item of `inputs` in `midiio_recorder:start_link/1` |
| `backend` | the default backend | the backend of that input, if it is a target |
| `late` | `play` | whether ticks and note-ons that are over 250 ms late are sent and logged, or with `skip` left out and reported |

If you give a follower an input that you have open, you receive none of its messages until the
follower is closed.

```erlang
{ok, _} = midiio_clock:start_link(#{input => {virtual, \"Clock in\"}}),
{ok, _} = midiio_clock:start_link(#{output => Out, tempo => 97.5}).
```").
-spec start_link(spec()) -> {ok, pid()} | {error, term()}.
start_link(Spec) ->
    case ?BLAMING([Spec], settings(Spec)) of
        #{input := Source} = Settings -> midiio_source:start_link(?SERVER, [Source], Settings);
        Settings -> midiio_service:start_link(?SERVER, Settings)
    end.

settings(#{input := Source} = Spec) ->
    midiio_source:check(Source),
    midiio_service:settings(clock, [input], Spec);
settings(#{output := Outputs} = Spec) when is_list(Outputs), length(Outputs) =< ?MAX_OUTPUTS ->
    lists:foreach(fun midiio_feeder:check_output/1, Outputs),
    midiio_service:settings(clock, [output], Spec);
settings(#{output := Outputs} = Spec) when length(Outputs) > ?MAX_OUTPUTS ->
    midiio_error:badarg(Spec, "a clock has at most ~B outputs", [?MAX_OUTPUTS]);
settings(#{output := Out} = Spec) ->
    midiio_feeder:check_output(Out),
    settings(Spec#{output := [Out]});
settings(Spec) ->
    (midiio_options:check(clock, Spec))#{output => []}.

?DOC("Stops the process. A leader that is running sends a Stop message first.

```erlang
ok = midiio_clock:close(Clock).
```").
-spec close(clock()) -> ok.
close(Clock) -> midiio_service:stop(Clock).

?DOC("Sends a Start message, and begins to tick from beat 0.

This and the other commands return an error if one of the outputs is not connected. The command
still takes effect on the clock and on its other outputs.

```erlang
ok = midiio_clock:start(Clock).
```").
-spec start(clock()) -> result().
start(Clock) -> call(Clock, {command, start}).

?DOC("Starts as `start/1` does, and takes the option `at`: the time of beat 0, as a value of
`erlang:monotonic_time(nanosecond)`. The Start message is sent just before that time, but the clock
counts as running at once. If the time is over 250 ms ago, the receivers join at the present beat.

```erlang
Time = erlang:monotonic_time(nanosecond) + 50000000,
ok = midiio_clock:start(Clock, #{at => Time}),
Time = midiio_clock:beat_time(Clock, 0).
```").
-spec start(clock(), #{at => midiio:time()}) -> result().
start(Clock, Options) ->
    call(Clock, {command, {start, ?BLAMING([Clock, Options], midiio_service:start_time(Options))}}).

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

?DOC("Returns a map that describes the clock.

| key | meaning |
|---|---|
| `role` | `leader` or `follower` |
| `running`, `tempo`, `position` | as from `is_running/1`, `tempo/1` and `position/1` |
| `outputs` | a map from each of a leader's outputs to `connected`, `disconnected` or `closed`, as the clock last saw it |
| `late` | how many ticks and note-ons have been over 250 ms late |
| `drops` | how many messages a follower's input has dropped |

```erlang
#{role := leader, running := false} = midiio_clock:info(Clock).
```").
-spec info(clock()) -> info().
info(Clock) -> call(Clock, {query, info}).

?DOC("Returns the time of a beat, which may be a fraction. It returns `undefined` unless the clock
is running and its tempo is known. A beat that has passed keeps its time through at least 16,384
later changes of tempo. The time of a coming beat holds only until the next change, so use
`send_at_beat/4` for a message that must stay on its beat.

```erlang
ok = midiio_clock:start(Clock),
ok = midiio:send_at(Out, midiio_clock:beat_time(Clock, 4), {note_on, 9, 49, 100}).
```").
-spec beat_time(clock(), number()) -> midiio:time() | undefined.
beat_time(Clock, Beat) -> call(Clock, {query, {beat_time, check(Clock, beat, Beat)}}).

?DOC("Returns the beat at a time, such as that of a message which has arrived. It is the inverse of
`beat_time/2`, and returns `undefined` when that does. A time before the start gives a negative
beat.

```erlang
ok = midiio_clock:start(Clock),
4.0 = midiio_clock:beat_at(Clock, midiio_clock:beat_time(Clock, 4)).
```").
-spec beat_at(clock(), midiio:time()) -> float() | undefined.
beat_at(Clock, Time) ->
    call(Clock, {query, {beat_at, ?BLAMING([Clock, Time], midiio_argument:time(Time))}}).

?DOC("Returns the next whole beat as `{Beat, Time}`. Right after `start/1` that is beat 1, because
beat 0 is already sounding. It returns `undefined` when `beat_time/2` does, and also when a follower
has received no tick for a beat.

```erlang
ok = midiio_clock:start(Clock),
{_Beat, _Time} = midiio_clock:next_beat(Clock).
```").
-spec next_beat(clock()) -> {non_neg_integer(), midiio:time()} | undefined.
next_beat(Clock) -> call(Clock, {query, next_beat}).

?DOC("Schedules a message for a beat, which may be a fraction. The message stays on that beat when
the tempo changes. A beat that has passed means now, and a stopped clock keeps the message until it
runs. Messages for the same beat keep their order.

What you schedule belongs to the calling process, as on a track. It is dropped, and its notes are
released, when that process exits, when the clock is stopped, and when a running clock jumps to
another position. A message whose beat comes while the output is disconnected is lost, and the
clock's subscribers get `{error, disconnected}`.

It returns `{error, schedule_full}` if the caller has 65,536 messages or 64 MiB waiting for this
output, besides those of the next five seconds.

```erlang
ok = midiio_clock:send_at_beat(Clock, Out, 0, {note_on, 9, 36, 100}),
ok = midiio_clock:send_at_beat(Clock, Out, 0.5, {note_off, 9, 36, 0}),
ok = midiio_clock:start(Clock).
```").
-spec send_at_beat(clock(), midiio:output(), number(), midiio:message()) ->
    ok | {error, midiio:reason()}.
send_at_beat(Clock, Out, Beat, Message) ->
    ?BLAMING([Clock, Out, Beat, Message], begin
        midiio_feeder:check_output(Out),
        _ = midiio_options:argument(beat, Beat),
        Bytes = midiio_codec:message(Message),
        case midiio_codec:check_message(Bytes) of
            ok -> add_beat_message(call(Clock, {beat_feeder, Out}), Beat, Bytes);
            {error, _} = Error -> Error
        end
    end).

add_beat_message({ok, Feeder}, Beat, Bytes) -> midiio_feeder:add_beat_message(Feeder, Beat, Bytes);
add_beat_message({error, _} = Error, _, _) -> Error.

?DOC("Makes the caller receive `{midi_clock, Pid, Event}` until it unsubscribes or exits. Times are
those of the clock's node. A clock that is restarted is stopped, and has no subscribers.

| event | when it is sent |
|---|---|
| `start`, `stop`, `continue`, `{song_position, Sixteenths}` | A leader sends that message, or a follower receives it. |
| `{tempo, Bpm}` | A leader's tempo is set, or a follower's estimate has moved by 0.3%. |
| `{beat, N, Time}` | Beat `N` has come. `Time` is its exact time. |
| `{error, Reason}` | An output has refused a message or is disconnected, or a follower's input is. |
| `{error, {late, Count}}` | With `late => skip`, that many ticks and notes were left out. |
| `{error, {dropped, Reason, Count}}` | A follower's input has dropped messages. |
| `{error, timeout}` | A follower has had no tick for 750 ms, and no Stop. All that follows it pauses until the next tick. |

```erlang
ok = midiio_clock:subscribe(Clock),
ok = midiio_clock:start(Clock),
receive {midi_clock, _, {beat, 0, _Time}} -> ok end.
```").
-spec subscribe(clock()) -> ok.
subscribe(Clock) -> call(Clock, subscribe).

?DOC("Ends the caller's subscription. Events that have been sent already stay in its mailbox.

```erlang
ok = midiio_clock:unsubscribe(Clock).
```").
-spec unsubscribe(clock()) -> ok.
unsubscribe(Clock) -> call(Clock, unsubscribe).

check(Clock, Rule, Value) -> ?BLAMING([Clock, Value], midiio_options:argument(Rule, Value)).

call(Clock, Request) -> midiio_service:call(Clock, Request).
