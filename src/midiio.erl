-module(midiio).
-include("midiio_public.hrl").

?MODULEDOC("Real-time MIDI input and output.

A malformed argument or an unknown option raises `badarg`, with text that says what is wrong. What
can go wrong in the world returns `{error, Reason}`: `format_error/2` lists the reasons. Times are
`erlang:monotonic_time(nanosecond)`, and time-outs are milliseconds or `infinity`.").

-export([backends/0, inputs/0, inputs/1, outputs/0, outputs/1]).
-export([open_input/1, open_input/2, open_output/1, open_output/2]).
-export([close/1, controlling_process/2, info/1, opened/0]).
-export([send/2, send_many/2, send_at/3, send_after/3, send_ump/2]).
-export([open_track/1, open_track/2, cancel/1, unschedule/1, drain/2, panic/1]).
-export([setopts/1, setopts/2, recv/2]).
-export([watch/0, watch/1, unwatch/0, unwatch/1, subscribe/1, subscribe/2, unsubscribe/1]).
-export([format_error/1, format_error/2]).

-export_type([backend/0, port_info/0, device/0, target/0, time/0, message/0]).
-export_type([input/0, output/0, track/0, server/0]).
-export_type([backend_options/0, input_options/0, output_options/0, track_options/0]).
-export_type([reason/0, event/0, drop/0, drop_reason/0]).

%% A name from docs/backends.md.
%% `{loopback, Bus}' is a loopback whose ports only others on the same `Bus' can see.
-type backend() :: atom() | {loopback, Bus :: term()}.
-type port_info() :: #{
    id := binary(),
    name := binary(),
    direction := input | output,
    backend := backend(),
    hardware := boolean() | unknown,
    device => device(),
    midi2 => boolean(),
    group => 0..15 | none
}.
%% What the system tells of the device behind a port. It is empty for a program.
-type device() :: #{
    manufacturer | product | serial | socket => binary(), vendor_id | product_id => 0..65535
}.
-type target() ::
    port_info()
    | {id | virtual, unicode:chardata()}
    | {device, #{
        name | manufacturer | product | serial | socket => unicode:chardata(),
        vendor_id | product_id => 0..65535
    }}
    | unicode:chardata().
-type input() :: reference().
-type output() :: reference() | track() | server().
-type track() :: reference().
%% A supervised port: see `midiio_port'.
-type server() :: atom() | pid() | {atom(), node()}.
-type time() :: integer().
-type message() :: iodata() | midiio_message:message().

-type backend_options() :: #{backend => backend()}.
-type input_options() :: #{
    backend => backend(),
    client_name => unicode:chardata(),
    max_sysex => pos_integer(),
    sysex_framing => standard | inclusive,
    wire => midi1 | ump,
    baud => pos_integer(),
    group => 0..15,
    active => boolean() | once | integer(),
    format => binary | full,
    decode => boolean(),
    ignore => [sysex | clock | active_sensing | time_code],
    channels => all | [0..15],
    max_queue => pos_integer(),
    sysex_timeout => timeout(),
    sysex => module() | none,
    ump => false | midi1 | midi2
}.
-type output_options() :: #{
    backend => backend(),
    client_name => unicode:chardata(),
    max_sysex => pos_integer(),
    sysex_framing => standard | inclusive,
    wire => midi1 | ump,
    baud => pos_integer(),
    group => 0..15,
    send_timeout => timeout(),
    linger => timeout(),
    sysex_rate => auto | infinity | pos_integer(),
    sysex_gap => 0..60000,
    release_notes => boolean()
}.

-type track_options() :: #{reset_controllers => boolean()}.

-type reason() ::
    {backend_unavailable | open_failed, Text :: binary()}
    | {not_found | ambiguous, Names :: [binary()]}
    | {unsupported_status, byte()}
    | {too_large, Max :: pos_integer()}
    | not_open
    | disconnected
    | timeout
    | schedule_full
    | not_owner
    | noproc.
-type event() :: passive | disconnected | connected | drop().
-type drop() :: {dropped, drop_reason(), Count :: pos_integer()}.
-type drop_reason() ::
    queue_full
    | overrun
    | sysex_aborted
    | sysex_timeout
    | sysex_too_large
    | sysex_orphan
    | sysex_evicted
    | malformed
    | receiver_stalled
    | send_failed
    | untranslatable
    | incomplete
    | other_group.

%% A node that only uses other nodes' ports may have no NIF to ask.
-define(IS_HERE(Port), (is_reference(Port) andalso node(Port) =:= node())).
%% Merely looking at a large binary can copy it, so those are kept from a normal scheduler.
-define(MAY_BE_SHORT(Message),
    (is_binary(Message) andalso byte_size(Message) =< 3) orelse is_atom(Message) orelse
        (is_tuple(Message) andalso element(1, Message) =/= sysex)
).

-type result() :: ok | {error, reason()}.

?DOC("The backends that work on this machine now.

```erlang
true = lists:member(loopback, midiio:backends()).
```").
-spec backends() -> [backend()].
backends() ->
    All = midiio_options:backend_names(),
    [Backend || Backend <- All, {ok, _} <- [outputs(#{backend => Backend})]].

?DOC("As `inputs/1`, on the default backend.").
-spec inputs() -> {ok, [port_info()]} | {error, reason()}.
inputs() -> inputs(#{}).

?DOC("The ports to receive from. The one option is `backend`.

Each is a map of `id`, `name`, `direction`, `backend`, `hardware`, `device`, `midi2` and `group`.
A name is Client:Port, or the port's own where it has no client or that is midiio. `hardware` is
`true`, `false` or `unknown`. `midi2` tells whether it speaks MIDI 2.0, and `group` is 0..15 where
it stands for one group of a device, else `none`.
`device` holds what the system tells of `manufacturer`, `product`, `serial`,
`vendor_id`, `product_id` and `socket` (where it is plugged in), and is empty for a program.

```erlang
{ok, _Ports} = midiio:inputs().
```").
-spec inputs(backend_options()) -> {ok, [port_info()]} | {error, reason()}.
inputs(Options) -> ?BLAMING([Options], midiio_nif:list(midiio_options:backend(Options), input)).

?DOC("As `outputs/1`, on the default backend.").
-spec outputs() -> {ok, [port_info()]} | {error, reason()}.
outputs() -> outputs(#{}).

?DOC("The ports to send to, in the form of `inputs/1`. A virtual input is listed here, and a
virtual output among the inputs.

```erlang
{ok, [#{name := _Name} | _]} = midiio:outputs().
```").
-spec outputs(backend_options()) -> {ok, [port_info()]} | {error, reason()}.
outputs(Options) -> ?BLAMING([Options], midiio_nif:list(midiio_options:backend(Options), output)).

?DOC("As `open_input/2`, with no options.").
-spec open_input(target()) -> {ok, input()} | {error, reason()}.
open_input(Target) -> ?BLAMING([Target], midiio_owner:open(input, Target, #{}, #{})).

?DOC("Opens a port to receive from. The caller owns it, and it closes when its owner exits.

| target | opens |
|---|---|
| a name | an exact match, with or without its client, or else the one port that contains it, ignoring case |
| a listed port, or `{id, Id}` | that port |
| `{device, #{name => Part, serial => Serial}}` | the one port that fits; any keys of a port's `device` will do |
| `{virtual, Name}` | a new port, for other programs to connect to |

| option | default | |
|---|---|---|
| `backend` | the application's setting, else `alsa` on Linux and `midir` elsewhere | or `jack`, `serial`, `loopback`, `{loopback, Bus}`; there is no fallback |
| `client_name` | midiio | what other programs see |
| `max_sysex` | 16 MiB | in bytes, with F0 and F7; at most 1 GiB |
| `wire` | `midi1` | or `ump`: what the port carries |
| `group` | 0 | of the packets that are made from bytes, or turned into them |
| `sysex_framing` | `standard` | or `inclusive`, for packets that hold F0 and F7 |
| `baud` | 31,250 | on `serial` only |
| `active` | `true` | `false`, `once`, or a number of messages |
| `format` | `binary` | or `full`, with the port and the time |
| `decode` | `false` | `true` gives terms of `midiio_message`, and a note-on of velocity 0 as a note-off |
| `ignore` | `[]` | any of `sysex`, `clock`, `active_sensing`, `time_code` |
| `channels` | `all` | or a list of 0..15 |
| `max_queue` | 65,536 | messages held while passive; the oldest are dropped |
| `sysex_timeout` | 5,000 | milliseconds of silence inside a SysEx |
| `sysex` | `none` | a module with the behaviour `midiio_sysex` |
| `ump` | `false` | `midi1` or `midi2`, to get packets of that protocol |

| message | when |
|---|---|
| `{midi, Message}` | for each complete message, with running status expanded |
| `{midi, In, Message, Time}` | in its place, with `format => full`; the time is in nanoseconds |
| `{ump, Packet}`, `{ump, In, Packet, Time}` | in its place, with `ump` |
| `{midi_sysex, In, Term}` | in its place, for what the `sysex` module knows |
| `{midi_event, In, passive}` | the credit has run out |
| `{midi_event, In, disconnected}` | once, when the device goes |
| `{midi_event, In, {dropped, Why, Count}}` | the first of a kind at once, then one every 100 ms |

```erlang
{ok, Keys} = midiio:open_input({virtual, \"Keys\"}, #{decode => true, ignore => [clock]}),
{ok, Player} = midiio:open_output(\"Keys\"),
ok = midiio:send(Player, <<16#90, 60, 100>>),
receive {midi, {note_on, _, Note, _}} -> 60 = Note end,
ok = midiio:close(Keys).
```").
-spec open_input(target(), input_options()) -> {ok, input()} | {error, reason()}.
open_input(Target, Options) ->
    ?BLAMING([Target, Options], midiio_owner:open(input, Target, Options, #{})).

?DOC("As `open_output/2`, with no options.").
-spec open_output(target()) -> {ok, output()} | {error, reason()}.
open_output(Target) -> ?BLAMING([Target], midiio_owner:open(output, Target, #{}, #{})).

?DOC("Opens a port to send to. Any process may send. The targets are those of `open_input/2`, and
so are the options `backend`, `client_name`, `max_sysex`, `wire`, `group`, `sysex_framing` and
`baud`.

| option | default | |
|---|---|---|
| `send_timeout` | 5,000 | milliseconds that a sender waits for a full queue |
| `linger` | 5,000 | milliseconds that `close/1` waits |
| `sysex_rate` | `auto` | bytes a second, or `infinity` |
| `sysex_gap` | 0 | milliseconds of pause after each SysEx, up to 60,000 |
| `release_notes` | `true` | ends the notes and pedals that are on, if the owner exits without closing |

Both time-outs count from the last piece of SysEx that left, unless they are 0. The owner gets
`{midi_event, Out, disconnected}` and `{midi_event, Out, {dropped, Why, Count}}`.

```erlang
{ok, _Slow} = midiio:open_output(\"Synth\", #{sysex_rate => 1000, sysex_gap => 20}).
```").
-spec open_output(target(), output_options()) -> {ok, output()} | {error, reason()}.
open_output(Target, Options) ->
    ?BLAMING([Target, Options], midiio_owner:open(output, Target, Options, #{})).

?DOC("Closes a port or a track, and may be repeated.

An output lets accepted messages leave, for at most `linger`. It drops scheduled ones, but sends at
once those that end a note or a pedal that is on. A track releases its notes. Without Windows
MIDI Services, Windows also resets a device that is closed.

```erlang
ok = midiio:close(Out).
```").
-spec close(reference()) -> ok.
close(Track) when is_reference(Track), node(Track) =/= node() -> midiio_track:close(Track);
close(Port) -> ?BLAMING([Port], midiio_owner:close(Port, orderly)).

?DOC("The open ports that the caller owns. In a shell it finds one whose variable was lost.

```erlang
[_ | _] = midiio:opened().
```").
-spec opened() -> [reference()].
opened() -> midiio_nif:opened().

?DOC("Gives a port or a track to a process of this node, and moves its waiting messages there.

`{midi, Message}` doesn't name its port. So those move only when the caller has no other input in
that format and no subscription; with `format => full` they always do.

```erlang
ok = midiio:controlling_process(In, self()).
```").
-spec controlling_process(input() | output(), pid()) -> ok | {error, not_owner | not_open | noproc}.
controlling_process(Port, Pid) -> ?BLAMING([Port, Pid], midiio_owner:hand_over(Port, Pid)).

?DOC("A port's device, state and counts. It also works after closing.

| key | |
|---|---|
| those of a listed port | see `inputs/1` |
| `state` | `connected`, `disconnected`, `closed` or `owner_exited`; `not_found` for a name that no port has |
| `open`, `connected`, `owner` | |
| `messages`, `bytes`, `queued`, `drops`, `drops_by_reason` | counts |
| `sysex_progress` | `none` or `{Bytes, Total}`; on an input the total is `unknown` |
| those of `setopts/2` | on an input |
| `scheduled`, `max_sysex`, `backlog` | on an output; the backlog is the milliseconds that its queue needs |

A supervised port without its device has only `state`, `open` and `connected`.

```erlang
#{state := connected, drops := 0} = midiio:info(Out).
```").
-spec info(input() | output()) -> #{atom() => term()}.
info(Port) when ?IS_HERE(Port) -> ?BLAMING([Port], midiio_owner:info(Port));
info(Track) when is_reference(Track) -> midiio_track:info(Track);
info(Server) -> ?BLAMING([Server], midiio_port_client:info(Server)).

?DOC("Sends exactly one complete message, byte for byte: as bytes, or as a term of
`midiio_message`. The caller waits only while the port's queue is full.

Bytes that are empty, begin with a data byte, have the wrong length or a data byte above 7F, or are
a SysEx without F7, raise `badarg`.

```erlang
ok = midiio:send(Out, {note_on, 0, 60, 100}),
ok = midiio:send(Out, <<16#80, 60, 0>>).
```").
-spec send(output(), message() | {ump, iodata()}) -> result().
send(Out, Message) when ?IS_HERE(Out) orelse is_atom(Out), ?MAY_BE_SHORT(Message) ->
    case midiio_nif:try_send(Out, Message) of
        true -> ok;
        false -> ?BLAMING([Out, Message], on(Out, send, [Message]))
    end;
send(Out, Message) ->
    ?BLAMING([Out, Message], on(Out, send, [Message])).

?DOC("Checks all the messages, and then sends them in order. It hands over 256 messages or 16 KiB
at a time, so after `timeout` or `disconnected` the earlier parts of a longer list have been sent.

```erlang
ok = midiio:send_many(Out, [{program_change, 0, 5}, {note_on, 0, 60, 100}]).
```").
-spec send_many(output(), [message()]) -> result().
send_many(Out, Messages) -> ?BLAMING([Out, Messages], on(Out, send_many, [Messages])).

?DOC("Sends a message at a time of `erlang:monotonic_time(nanosecond)`, timed outside the VM.

Equal times keep their order, and a past time means now. A time between 1 and 200 years ahead is
what a wrong unit or clock gives, and raises `badarg`; on a 32-bit VM, whose clock starts at 0, a
wrong unit gives a past time instead. Packets are scheduled as `{ump, Packets}`.

```erlang
ok = midiio:send_at(Out, erlang:monotonic_time(nanosecond) + 10000000, {note_on, 0, 60, 100}).
```").
-spec send_at(output(), time(), message() | {ump, iodata()}) -> result().
send_at(Out, Time, Message) ->
    ?BLAMING([Out, Time, Message], on(Out, send_at, [midiio_argument:time(Time), Message])).

?DOC("As `send_at/3`, this many milliseconds from now: an integer or a float.

```erlang
ok = midiio:send_after(Out, 62.5, {note_off, 0, 60, 0}).
```").
-spec send_after(output(), number(), message() | {ump, iodata()}) -> result().
send_after(Out, Delay, Message) ->
    ?BLAMING([Out, Delay, Message], on(Out, send_at, [midiio_argument:delay(Delay), Message])).

?DOC("Sends Universal MIDI Packets: unchanged with `wire => ump`, and else as MIDI 1.0. Then a SysEx
may span calls, and the owner is told of packets that have no such form.

```erlang
ok = midiio:send_ump(Out, <<16#20903C64:32>>).
```").
-spec send_ump(output(), iodata()) -> result().
send_ump(Out, Packets) -> ?BLAMING([Out, Packets], on(Out, send_ump, [Packets])).

?DOC("As `open_track/2`, with no options.").
-spec open_track(output()) -> {ok, track()} | {error, reason()}.
open_track(Out) -> ?BLAMING([Out], midiio_track:open(Out, #{})).

?DOC("Opens a track, which is one player's share of an output. You can pass a track to any function
that takes an output.

A track has its own schedule, notes and pedals. When it is closed, or its owner exits or is cut off,
its schedule is dropped and its notes are released, except those that another track or the output
still holds. On a supervised output, of any node, it lasts through reconnections and restarts.

With the option `reset_controllers` set to `true`, a release also resets the pitch bend, modulation,
expression, channel pressure, portamento switch and soft pedal that this track has changed. It is
`false` by default, because programs also use pitch bend for tuning and for motor faders.

```erlang
{ok, Bass} = midiio:open_track(Out, #{reset_controllers => true}),
ok = midiio:send(Bass, {note_on, 1, 36, 100}),
ok = midiio:close(Bass).
```").
-spec open_track(output(), track_options()) -> {ok, track()} | {error, reason()}.
open_track(Out, Options) -> ?BLAMING([Out, Options], midiio_track:open(Out, Options)).

?DOC("Drops what is scheduled, as `unschedule/1` does, and releases the notes that are on, with
sustain, sostenuto and hold 2. On an output it reaches all its tracks.

A key gets one note-off for each note-on that has had none, up to 4.

```erlang
ok = midiio:cancel(Out).
```").
-spec cancel(output()) -> ok.
cancel(Out) ->
    _ = ?BLAMING([Out], on(Out, cancel, [])),
    ok.

?DOC("Drops what is scheduled, and releases nothing. The count tells a sequencer exactly which of
its messages to schedule anew.

This includes scheduled messages that are already due and still wait in the queue, as they do on a
slow line. It doesn't include one that has begun to leave, or one whose time had passed when it was
given to an idle port.

```erlang
ok = midiio:send_after(Out, 60000, clock),
{ok, 1} = midiio:unschedule(Out).
```").
-spec unschedule(output()) -> {ok, non_neg_integer()} | {error, reason()}.
unschedule(Out) -> ?BLAMING([Out], on(Out, unschedule, [])).

?DOC("Waits until all that is queued or scheduled has left, for at most this many milliseconds.

```erlang
ok = midiio:drain(Out, 5000).
```").
-spec drain(output(), timeout()) -> result().
drain(Out, Timeout) -> ?BLAMING([Out, Timeout], on(Out, drain, [Timeout])).

?DOC("Cancels, and then silences all 16 channels: controllers 64, 120 and 123, then 66 and 69, and
the pitch bend's centre.

```erlang
ok = midiio:panic(Out).
```").
-spec panic(output()) -> result().
panic(Out) -> ?BLAMING([Out], on(Out, panic, [])).

on(Out, Function, Arguments) when ?IS_HERE(Out) ->
    apply(midiio_output, Function, [Out | Arguments]);
on(Server, Function, Arguments) -> midiio_port_client:call(Server, Function, Arguments).

?DOC("As `setopts/2`, with no options.").
-spec setopts(input()) -> result().
setopts(In) -> setopts(In, #{}).

?DOC("Changes an input's `active`, `format`, `decode`, `ignore`, `channels`, `max_queue`,
`sysex_timeout`, `sysex` or `ump`: see `open_input/2`. A number for `active` adds to the credit that
is left.

```erlang
ok = midiio:setopts(In, #{active => 100, channels => [9]}).
```").
-spec setopts(input(), input_options()) -> result().
setopts(In, Options) -> ?BLAMING([In, Options], midiio_input:setopts(In, Options)).

?DOC("Takes the oldest message of a passive input, with its time, waiting at most this many
milliseconds. An active input has none to take, and logs so once.

```erlang
ok = midiio:setopts(In, #{active => false}),
ok = midiio:send(Out, start),
{ok, <<16#FA>>, _Time} = midiio:recv(In, 1000).
```").
-spec recv(input(), timeout()) ->
    {ok, binary() | midiio_message:message(), time()} | {error, timeout | not_open | disconnected}.
recv(In, Timeout) -> ?BLAMING([In, Timeout], midiio_input:recv(In, Timeout)).

?DOC("As `watch/1`, on the default backend.").
-spec watch() -> result().
watch() -> watch(#{}).

?DOC("The caller gets `{midi_ports, added, Port}` and `{midi_ports, removed, Port}`, first for each
port that is already there. The one option is `backend`.

```erlang
ok = midiio:watch(),
receive {midi_ports, added, #{name := Name}} -> Name end.
```").
-spec watch(backend_options()) -> result().
watch(Options) -> ?BLAMING([Options], midiio_nif:watch(midiio_options:backend(Options))).

?DOC("As `unwatch/1`, on the default backend.").
-spec unwatch() -> ok.
unwatch() -> unwatch(#{}).

?DOC("Ends a `watch/1` with the same `backend`.

```erlang
ok = midiio:unwatch().
```").
-spec unwatch(backend_options()) -> ok.
unwatch(Options) -> ?BLAMING([Options], midiio_nif:unwatch(midiio_options:backend(Options))).

?DOC("The caller gets the messages and events of a `midiio_port`, with its name as the port, and
`{midi_event, Name, connected}` whenever it finds its device. This lasts through restarts and
splits, and may come before the port has started.

```erlang
ok = midiio:subscribe(keys).
```").
-spec subscribe(server()) -> result().
subscribe(Server) -> ?BLAMING([Server], midiio_subscriber_monitor:subscribe(Server, infinity)).

?DOC("As `subscribe/1`, and tells whether the port has its device now. With the option `max_queue`,
messages are dropped as `queue_full` while the caller's mailbox holds that many.

```erlang
{ok, disconnected} = midiio:subscribe(keys, #{max_queue => 1000}).
```").
-spec subscribe(server(), #{max_queue => pos_integer()}) ->
    {ok, connected | disconnected} | {error, reason()}.
subscribe(Server, Options) ->
    Subscribe = fun() ->
        Bound = maps:get(max_queue, midiio_options:check(subscribe, Options), infinity),
        midiio_subscriber_monitor:subscribe(Server, Bound)
    end,
    case ?BLAMING([Server, Options], Subscribe()) of
        ok -> {ok, midiio_port_client:state(Server)};
        {error, _} = Error -> Error
    end.

?DOC("Ends a subscription.

```erlang
ok = midiio:unsubscribe(keys).
```").
-spec unsubscribe(server()) -> ok.
unsubscribe(Server) -> ?BLAMING([Server], midiio_subscriptions:unsubscribe(Server)).

?DOC("Words the reason of an error from any of midiio's modules, a song's warning, or a drop.

| a drop's reason | |
|---|---|
| `queue_full` | a passive input, a subscriber or a recorder was full |
| `overrun` | the system lost input, or on PipeWire may have; there and on ALSA the count is of overruns, not of messages |
| `malformed` | a cut-off message, an undefined status or a run of stray data bytes |
| `sysex_aborted`, `sysex_timeout`, `sysex_too_large` | no part of that SysEx is delivered |
| `receiver_stalled` | a receiver stayed full for a second, and is left out until it reads again |
| `send_failed` | a receiver refused it, the device went, or `linger` ran out |
| `untranslatable`, `incomplete`, `other_group`, `sysex_orphan`, `sysex_evicted` | of packets |

```erlang
\"2 dropped: a SysEx was cut off\" = midiio:format_error({dropped, sysex_aborted, 2}).
```").
-spec format_error(term()) -> string().
format_error(Reason) -> midiio_words:text(Reason).

?DOC("As `format_error/1`, with the words that fit what the call was about: a port, a supervised
port's name, `{file, Path}`, or for an opening `{input, Target, Options}` or
`{output, Target, Options}`.

| reason | |
|---|---|
| `{backend_unavailable, Text}` | the text names the cause and the cure |
| `{not_found, NamesThere}`, `{ambiguous, NamesMatching}` | |
| `{open_failed, Text}` | the system refused, as for a device that is busy |
| `{unsupported_status, Byte}` | F4, F5, F7, F9 or FD |
| `{too_large, Max}` | over `max_sysex`, or over what the backend can carry |
| `not_open` | a closed port, one of the other direction, or no such supervised port |
| `disconnected` | the device has gone, or its node can't be reached |
| `timeout`, `schedule_full`, `not_owner`, `noproc` | |

```erlang
{error, Reason} = midiio:send(In, clock),
\"the port is an input, and this needs an output\" = midiio:format_error(Reason, In).
```").
-spec format_error(term(), term()) -> string().
format_error(Reason, About) -> midiio_diagnosis:text(Reason, About).
