-module(midiio_controller).
-include("midiio_public.hrl").

?MODULEDOC("Joins the control changes that make up one 14-bit value, and splits such values again.

MIDI 1.0 sends a 14-bit controller as two control changes: the most significant seven bits (MSB)
on a controller of 0..31, and the least significant seven (LSB) on the controller 32 higher. A
registered or non-registered parameter (RPN or NRPN) takes up to four control changes. This module
turns each such sequence into one of these terms, in which numbers and values are 0..16383:

| term | meaning |
|---|---|
| `{control_change_14, Channel, Controller, Value}` | A controller of 0..31 is set. |
| `{rpn, Channel, Number, Value}` | A registered parameter is set. |
| `{nrpn, Channel, Number, Value}` | A non-registered parameter is set. |
| `{rpn_step, Channel, Number, Step}` | A registered parameter is incremented or decremented. |
| `{nrpn_step, Channel, Number, Step}` | The same happens to a non-registered parameter. |

A step is 1 or -1 from `feed/2`, and `encode/1` takes -127..127. The state is an immutable value,
and it tracks each of the 16 channels separately.").

-export([new/0, new/1, feed/2, flush/1, encode/1]).

-export_type([state/0, joined/0]).

%% Channel messages have a status byte below this one.
-define(FIRST_SYSTEM_STATUS, 16#F0).

-record(midiio_controller, {
    %% Bit N is set if controller N is followed by an LSB.
    pairs :: non_neg_integer(),
    %% A channel has an entry once it has had a message.
    channels = #{} :: #{0..15 => midiio_codec:joiner()}
}).

-opaque state() :: #midiio_controller{}.
-type joined() ::
    {control_change_14, midiio_message:channel(), 0..31, 0..16383}
    | {rpn | nrpn, midiio_message:channel(), Number :: 0..16383, 0..16383}
    | {rpn_step | nrpn_step, midiio_message:channel(), Number :: 0..16383, integer()}.

?DOC("As `new/1`, with no options.").
-spec new() -> state().
new() -> new(#{}).

?DOC("Creates the state for `feed/2`.

The option `pairs` lists the controllers of 0..31 that are followed by an LSB. The default is all of
them. List only those that your device sends as pairs, so that the others pass without waiting.

```erlang
_State = midiio_controller:new(#{pairs => [1, 7]}).
```").
-spec new(#{pairs => [0..31]}) -> state().
new(Options) ->
    #{pairs := Pairs} = ?BLAMING([Options], midiio_options:check(controller, Options)),
    #midiio_controller{pairs = lists:sum([1 bsl Number || Number <- lists:usort(Pairs)])}.

?DOC("Takes one message, and returns the terms that it completes together with the new state.

A message that is not part of a 14-bit value is returned as its `midiio_message` term. An MSB is
held back until its LSB arrives, another message arrives on its channel, or you call `flush/1`.

```erlang
{[], State} = midiio_controller:feed({control_change, 0, 7, 100}, midiio_controller:new()),
{[{control_change_14, 0, 7, 12801}], _} = midiio_controller:feed(<<16#B0, 39, 1>>, State).
```").
-spec feed(midiio:message(), state()) -> {[joined() | midiio_message:message()], state()}.
feed(Message, State) -> ?BLAMING([Message, State], join(Message, check_state(State))).

join(Message, State) ->
    Bytes = midiio_codec:message(Message),
    case midiio_nif:decode_message(Bytes) of
        {ok, Term} -> join(Term, Bytes, State);
        {error, Reason} -> midiio_error:badarg(Message, midiio_error_text:format(Reason))
    end.

join(Term, <<Status, _/binary>> = Bytes, State) when Status < ?FIRST_SYSTEM_STATUS ->
    case join_on_channel(Status band 16#0F, Bytes, State) of
        {Joined, true, NewState} -> {Joined, NewState};
        {Joined, false, NewState} -> {Joined ++ [Term], NewState}
    end;
join(reset, Bytes, #midiio_controller{channels = Channels} = State) ->
    %% A System Reset applies to every channel.
    Reset = fun(Channel, Before) ->
        {Joined, _, After} = join_on_channel(Channel, Bytes, Before),
        {Joined, After}
    end,
    {PerChannel, NewState} = lists:mapfoldl(Reset, State, lists:sort(maps:keys(Channels))),
    {lists:append(PerChannel) ++ [reset], NewState};
join(Term, _, State) ->
    {[Term], State}.

%% Returns the completed terms, whether the message became part of a term, and the new state.
join_on_channel(Channel, Bytes, #midiio_controller{pairs = Pairs, channels = Channels} = State) ->
    Result = midiio_nif:join_controller(Bytes, maps:get(Channel, Channels, nil), Channel, Pairs),
    {Joined, Consumed, Joiner} = midiio_error:check_result(Result, Bytes),
    {Joined, Consumed, State#midiio_controller{channels = Channels#{Channel => Joiner}}}.

?DOC("Returns the values whose MSB is still held back, with an LSB of 0, and the new state.

Many devices never send the LSB, so call this after a few milliseconds without a message.

```erlang
{[], State} = midiio_controller:feed({control_change, 0, 7, 100}, midiio_controller:new()),
{[{control_change_14, 0, 7, 12800}], _} = midiio_controller:flush(State).
```").
-spec flush(state()) -> {[joined()], state()}.
flush(State) ->
    #midiio_controller{channels = Channels} = ?BLAMING([State], check_state(State)),
    Joiners = lists:sort(maps:to_list(Channels)),
    {PerChannel, NewChannels} = lists:mapfoldl(fun flush_channel/2, Channels, Joiners),
    {lists:append(PerChannel), State#midiio_controller{channels = NewChannels}}.

flush_channel({Channel, Joiner}, Channels) ->
    Result = midiio_nif:flush_controller(Joiner, Channel),
    {Joined, NewJoiner} = midiio_error:check_result(Result, Joiner),
    {Joined, Channels#{Channel := NewJoiner}}.

?DOC("Returns the control changes that make up a term, in the order in which to send them.

```erlang
ok = midiio:send_many(Out, midiio_controller:encode({rpn, 0, 0, 12 * 128})).
```").
-spec encode(joined()) -> [midiio_message:message()].
encode(Term) ->
    ?BLAMING([Term], midiio_error:check_result(midiio_nif:split_controller(Term), Term)).

check_state(#midiio_controller{channels = #{}} = State) -> State;
check_state(Other) -> midiio_error:badarg(Other, <<"not a state from midiio_controller:new">>).
