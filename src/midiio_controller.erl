-module(midiio_controller).
-include("midiio_public.hrl").

?MODULEDOC("Joins the control changes that make one value, and splits such a value into them. Its
state is a plain value, which keeps the 16 channels apart.

| term | |
|---|---|
| `{control_change_14, Channel, Controller, Value}` | controller 0..31 with its low half, 32 higher |
| `{rpn, Channel, Number, Value}`, `{nrpn, Channel, Number, Value}` | a data entry |
| `{rpn_step, Channel, Number, Step}`, `{nrpn_step, Channel, Number, Step}` | an increment or a decrement |

Numbers and values are 0..16383.").

-export([new/0, new/1, feed/2, flush/1, encode/1]).

-export_type([state/0, joined/0]).

-record(midiio_controller, {pairs :: non_neg_integer(), channels = #{} :: #{0..15 => tuple()}}).

-opaque state() :: #midiio_controller{}.
-type joined() ::
    {control_change_14, midiio_message:channel(), 0..31, 0..16383}
    | {rpn | nrpn, midiio_message:channel(), Number :: 0..16383, 0..16383}
    | {rpn_step | nrpn_step, midiio_message:channel(), Number :: 0..16383, integer()}.

?DOC("As `new/1`, with no options.").
-spec new() -> state().
new() -> new(#{}).

?DOC("Makes a state. The option `pairs` lists the controllers of 0..31 that have a low half: by
default all. Name those that your device has, so that the others pass at once.

```erlang
_State = midiio_controller:new(#{pairs => [1, 7]}).
```").
-spec new(#{pairs => [0..31]}) -> state().
new(Options) ->
    #{pairs := Pairs} = ?BLAMING([Options], midiio_options:check(controller, Options)),
    #midiio_controller{pairs = lists:sum([1 bsl Number || Number <- lists:usort(Pairs)])}.

?DOC("Takes one message, and gives the terms that it completes. Any other message comes back as
its term. A high half waits for its low half, for the channel's next message, or for `flush/1`.

```erlang
{[], State} = midiio_controller:feed({control_change, 0, 7, 100}, midiio_controller:new()),
{[{control_change_14, 0, 7, 12801}], _} = midiio_controller:feed(<<16#B0, 39, 1>>, State).
```").
-spec feed(midiio:message(), state()) -> {[joined() | midiio_message:message()], state()}.
feed(Message, State) -> ?BLAMING([Message, State], join(Message, checked(State))).

join(Message, #midiio_controller{channels = Channels} = State) ->
    Bytes = midiio_codec:message(Message),
    case {midiio_codec:run(decode, Bytes), Bytes} of
        {{error, Reason}, _} ->
            midiio_error:badarg(Message, midiio_words:text(Reason));
        {{ok, Term}, <<Kind:4, Channel:4, _/binary>>} when Kind < 16#F ->
            case join_on(Channel, Bytes, State) of
                {Joined, true, Next} -> {Joined, Next};
                {Joined, false, Next} -> {Joined ++ [Term], Next}
            end;
        {{ok, reset}, _} ->
            %% A System Reset reaches every channel.
            Reset = fun(Channel, Before) ->
                {Joined, _, After} = join_on(Channel, Bytes, Before),
                {Joined, After}
            end,
            {Joined, Next} = lists:mapfoldl(Reset, State, lists:sort(maps:keys(Channels))),
            {lists:append(Joined) ++ [reset], Next};
        {{ok, Term}, _} ->
            {[Term], State}
    end.

%% Returns the completed terms, whether the message became part of a term, and the new state.
join_on(Channel, Bytes, #midiio_controller{pairs = Pairs, channels = Channels} = State) ->
    Before = maps:get(Channel, Channels, nil),
    {Joined, Taken, After} = midiio_codec:run(join, Bytes, {Before, Channel, Pairs}),
    {Joined, Taken, State#midiio_controller{channels = Channels#{Channel => After}}}.

?DOC("Gives the high halves that still wait, with a low half of 0. Many devices send none, so call
this after some milliseconds of silence.

```erlang
{[], State} = midiio_controller:feed({control_change, 0, 7, 100}, midiio_controller:new()),
{[{control_change_14, 0, 7, 12800}], _} = midiio_controller:flush(State).
```").
-spec flush(state()) -> {[joined()], state()}.
flush(State) ->
    #midiio_controller{channels = Channels} = ?BLAMING([State], checked(State)),
    Flushed = [
        {Channel, midiio_codec:run(flush_joiner, <<>>, {Before, Channel})}
     || {Channel, Before} <- lists:sort(maps:to_list(Channels))
    ],
    After = maps:from_list([{Channel, Joiner} || {Channel, {_, Joiner}} <- Flushed]),
    {[Term || {_, {Terms, _}} <- Flushed, Term <- Terms],
        State#midiio_controller{channels = After}}.

?DOC("The control changes of a term, in order.

```erlang
ok = midiio:send_many(Out, midiio_controller:encode({rpn, 0, 0, 12 * 128})).
```").
-spec encode(joined()) -> [midiio_message:message()].
encode(Term) -> ?BLAMING([Term], midiio_codec:encode(split_joined, Term)).

checked(#midiio_controller{channels = #{}} = State) -> State;
checked(Other) -> midiio_error:badarg(Other, <<"not a state from midiio_controller:new">>).
