-module(midiio_tempo).
-include("midiio_public.hrl").

?MODULEDOC("Estimates the tempo and the position of a MIDI clock from the times of its messages. The
state is an immutable value, and the caller supplies all the times. A `midiio_clock` follower uses
this module.

It fits a straight line to the times of the last eight beats of ticks. If the tempo has jumped
within those, it uses only the ticks since the jump. It leaves out ticks that arrive late or in a
bunch, and allows for lost ticks and for times that fall on a grid, such as the periods of an audio
server. Once it has a tempo, it takes ticks above 1,250 beats a minute for a flood, and keeps that
tempo.

The position counts the ticks that arrive, as hardware does. A lost tick therefore leaves it one
tick behind the leader, and moves the times of the coming beats one tick later.").

-export([new/0, feed/3, tempo/1, position/1, is_running/1, beat_time/2]).

-export_type([state/0]).

-include("transport/midiio_transport.hrl").

-record(midiio_tempo, {
    estimate = midiio_tick_estimate:new() :: midiio_tick_estimate:estimate(),
    running = false :: boolean(),
    %% The position that the next tick will have, in ticks from the start of the song.
    next_tick = 0 :: non_neg_integer(),
    %% Whether the newest tick is that of the position just before `next_tick'.
    is_anchored = false :: boolean()
}).

-opaque state() :: #midiio_tempo{}.

?DOC("Returns a state that has received no message.

```erlang
undefined = midiio_tempo:tempo(midiio_tempo:new()).
```").
-spec new() -> state().
new() -> #midiio_tempo{}.

?DOC("Adds a message, with its time in nanoseconds. All messages but Clock, Start, Stop, Continue
and Song Position are ignored.

```erlang
_State = midiio_tempo:feed(clock, 0, midiio_tempo:new()).
```").
-spec feed(midiio:message(), midiio:time(), state()) -> state().
feed(Message, Time, State) ->
    ?BLAMING([Message, Time, State], begin
        check_time(Time),
        case midiio_message:decode(Message) of
            {ok, Term} -> handle_message(Term, Time, check_state(State));
            {error, Reason} -> midiio_error:badarg(Message, midiio_error_text:format(Reason))
        end
    end).

handle_message(clock, Time, #midiio_tempo{estimate = Estimate, next_tick = Next} = State) ->
    Timed = State#midiio_tempo{estimate = midiio_tick_estimate:add_tick(Time, Estimate)},
    case State#midiio_tempo.running of
        true -> Timed#midiio_tempo{next_tick = Next + 1, is_anchored = true};
        false -> Timed#midiio_tempo{is_anchored = false}
    end;
handle_message(start, Time, State) ->
    handle_message(continue, Time, State#midiio_tempo{next_tick = 0});
handle_message(continue, _, #midiio_tempo{estimate = Estimate} = State) ->
    Restarted = midiio_tick_estimate:restart(Estimate),
    State#midiio_tempo{estimate = Restarted, running = true, is_anchored = false};
handle_message(stop, _, State) ->
    State#midiio_tempo{running = false, is_anchored = false};
handle_message({song_position, Sixteenths}, _, State) ->
    State#midiio_tempo{next_tick = Sixteenths * ?TICKS_PER_SIXTEENTH, is_anchored = false};
handle_message(_, _, State) ->
    State.

?DOC("Returns the tempo in beats a minute, or `undefined` before two ticks have come.

```erlang
First = midiio_tempo:feed(clock, 0, midiio_tempo:new()),
100.0 = midiio_tempo:tempo(midiio_tempo:feed(clock, 25000000, First)).
```").
-spec tempo(state()) -> float() | undefined.
tempo(State) ->
    #midiio_tempo{estimate = Estimate} = ?BLAMING([State], check_state(State)),
    case midiio_tick_estimate:tick_length(Estimate) of
        none -> undefined;
        Length -> ?NS_PER_MINUTE / (?TICKS_PER_BEAT * Length)
    end.

?DOC("Returns the position of the last tick, in beats from the start of the song. After a Start, a
Stop, a Continue or a Song Position, it returns the position that the next tick will have.

```erlang
4.0 = midiio_tempo:position(midiio_tempo:feed({song_position, 16}, 0, midiio_tempo:new())).
```").
-spec position(state()) -> float().
position(State) ->
    case ?BLAMING([State], check_state(State)) of
        #midiio_tempo{next_tick = Next, is_anchored = true} -> (Next - 1) / ?TICKS_PER_BEAT;
        #midiio_tempo{next_tick = Next, is_anchored = false} -> Next / ?TICKS_PER_BEAT
    end.

?DOC("Returns whether a Start or a Continue has come, and no Stop since.

```erlang
true = midiio_tempo:is_running(midiio_tempo:feed(start, 0, midiio_tempo:new())).
```").
-spec is_running(state()) -> boolean().
is_running(State) -> (?BLAMING([State], check_state(State)))#midiio_tempo.running.

?DOC("Returns the time in nanoseconds of a beat, which may be a fraction. It returns `undefined`
unless the clock is running and its tempo is known.

```erlang
undefined = midiio_tempo:beat_time(4, midiio_tempo:new()).
```").
-spec beat_time(number(), state()) -> midiio:time() | undefined.
beat_time(Beat, State) ->
    _ = ?BLAMING([Beat, State], {midiio_options:argument(beat, Beat), check_state(State)}),
    case State of
        #midiio_tempo{is_anchored = true, next_tick = Next, estimate = Estimate} ->
            midiio_tick_estimate:time_after(Beat * ?TICKS_PER_BEAT - (Next - 1), Estimate);
        #midiio_tempo{is_anchored = false} ->
            undefined
    end.

check_time(Time) when is_integer(Time) -> ok;
check_time(Other) -> midiio_error:badarg(Other, <<"a time is a number of nanoseconds">>).

check_state(#midiio_tempo{} = State) -> State;
check_state(Other) -> midiio_error:badarg(Other, <<"not a state from midiio_tempo:new">>).
