%% The public interface for ports. Its functions run in the calling process and are thin: each one
%% calls a module in src/ports/ or src/supervision/, or the NIF. The macros for the documentation
%% and for `badarg' are explained in midiio_public.hrl.
-module(midiio).
-include("midiio_public.hrl").

?MODULEDOC("Real-time MIDI input and output.

Use `inputs/1` and `outputs/1` to list the ports, and `open_input/2` and `open_output/2` to open
them. An input sends what it receives to the process that owns it. Any process can send to an output
with `send/2`.

A malformed argument or an unknown option raises `badarg`, with text that says what is wrong. A
failure of a device or of the system returns `{error, Reason}`, and `format_error/2` lists the
reasons. Times are values of `erlang:monotonic_time(nanosecond)`. Time-outs are in milliseconds, or
`infinity`.").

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
-export_type([allow/0, mdns/0, secret/0, peer/0]).
-export_type([reason/0, event/0, drop/0, drop_reason/0]).

%% The backends are described in docs/backends.md. The ports of `{loopback, Bus}' are visible only
%% on a loopback backend with the same `Bus'.
-type backend() :: atom() | {loopback, Bus :: term()}.
-type port_info() :: #{
    id := binary(),
    name := binary(),
    direction := input | output,
    backend := backend(),
    hardware := boolean() | unknown,
    device => device(),
    midi2 => boolean(),
    group => 0..15 | none,
    mdns => mdns()
}.
%% This is what the system knows about the device behind a port. It is empty for a program.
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
%% A server is a supervised port, which `midiio_port' describes.
-type server() :: atom() | pid() | {atom(), node()}.
-type time() :: integer().
-type message() :: iodata() | midiio_message:message().

%% A list has IP addresses and CIDR ranges.
-type allow() :: loopback | local_network | any | [unicode:chardata()].
%% A list has the names of network interfaces.
-type mdns() :: boolean() | [unicode:chardata()].
-type secret() :: unicode:chardata() | fun(() -> unicode:chardata()).
%% This is the other end of a network session. `info/1' describes the keys.
-type peer() :: #{
    name := binary(),
    address := binary(),
    round_trip := non_neg_integer() | unknown,
    lost := non_neg_integer(),
    recovered := non_neg_integer()
}.

-type backend_options() :: #{backend => backend(), mdns => mdns()}.
-type input_options() :: #{
    backend => backend(),
    client_name => unicode:chardata(),
    max_sysex => pos_integer(),
    sysex_framing => standard | inclusive,
    wire => midi1 | ump,
    baud => pos_integer(),
    group => 0..15,
    udp_port => 0..65535,
    allow => allow(),
    mdns => mdns(),
    journal => boolean(),
    fec => boolean(),
    secret => secret(),
    user => {Name :: unicode:chardata(), Password :: secret()},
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
    udp_port => 0..65535,
    allow => allow(),
    mdns => mdns(),
    journal => boolean(),
    fec => boolean(),
    secret => secret(),
    user => {Name :: unicode:chardata(), Password :: secret()},
    send_timeout => timeout(),
    linger => timeout(),
    sysex_rate => auto | infinity | pos_integer(),
    sysex_gap => 0..60000,
    release_notes => boolean()
}.

-type track_options() :: #{reset_controllers => boolean(), late => play | skip}.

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
-type event() :: passive | disconnected | connected | {peer_joined | peer_left, peer()} | drop().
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
    | other_group
    | packet_lost.

%% Tests for a port or a track of this node. It doesn't ask the NIF, because a node that only uses
%% the ports of other nodes may not have the NIF.
-define(IS_LOCAL(Port), (is_reference(Port) andalso node(Port) =:= node())).
%% Selects the messages for the fast path of `send/2'. A NIF may copy a binary merely by inspecting
%% it, so a large one must not reach `try_send', which runs on a normal scheduler.
-define(MAY_BE_SHORT(Message),
    (is_binary(Message) andalso byte_size(Message) =< 3) orelse is_atom(Message) orelse
        (is_tuple(Message) andalso element(1, Message) =/= sysex)
).

-type result() :: ok | {error, reason()}.

?DOC("Returns the backends that currently work on this machine. A backend connects midiio to one
MIDI system, such as ALSA or JACK, or to a network protocol. This function opens no network socket.

```erlang
true = lists:member(loopback, midiio:backends()).
```").
-spec backends() -> [backend()].
backends() -> lists:filter(fun is_working/1, midiio_options:backend_names()).

is_working(Backend) ->
    case outputs(#{backend => Backend}) of
        {ok, _} -> true;
        {error, _} -> false
    end.

?DOC("As `inputs/1`, on the default backend.").
-spec inputs() -> {ok, [port_info()]} | {error, reason()}.
inputs() -> inputs(#{}).

?DOC("Lists the ports that you can receive from. The options are `backend` and, on a network backend,
`mdns`.

A network backend lists the listeners of this VM. With `mdns` set to `true` or to a list of interface
names, it also lists the peers that it discovers. The first such listing waits 1.5 seconds for their
answers.

Each port is a map with these keys:

| key | value |
|---|---|
| `id` | the backend's identifier for the port |
| `name` | Client:Port, or just the port's name if it has no client or its client is midiio |
| `direction` | `input` or `output` |
| `backend` | the backend that listed the port |
| `hardware` | `true`, `false` or `unknown` |
| `device` | a map of what the system knows about the device; it is empty for a program |
| `midi2` | whether the port supports MIDI 2.0 |
| `group` | 0..15 if the port stands for one MIDI 2.0 group of a device, and otherwise `none` |
| `mdns` | the option with which it was listed, if any, so that it can be opened without repeating that |

A client is the program or device that has the port. The possible keys of `device` are
`manufacturer`, `product`, `serial`, `vendor_id`, `product_id` and `socket`. The socket is the place
where the device is plugged in.

```erlang
{ok, _Ports} = midiio:inputs().
```").
-spec inputs(backend_options()) -> {ok, [port_info()]} | {error, reason()}.
inputs(Options) ->
    ?BLAMING([Options], midiio_nif:list_ports(midiio_options:check(backend, Options), input)).

?DOC("As `outputs/1`, on the default backend.").
-spec outputs() -> {ok, [port_info()]} | {error, reason()}.
outputs() -> outputs(#{}).

?DOC("Lists the ports that you can send to, in the same form as `inputs/1`.

A virtual input is listed here, because programs send to it. Likewise, a virtual output is listed
among the inputs.

```erlang
{ok, [#{name := _Name} | _]} = midiio:outputs().
```").
-spec outputs(backend_options()) -> {ok, [port_info()]} | {error, reason()}.
outputs(Options) ->
    ?BLAMING([Options], midiio_nif:list_ports(midiio_options:check(backend, Options), output)).

?DOC("As `open_input/2`, with no options.").
-spec open_input(target()) -> {ok, input()} | {error, reason()}.
open_input(Target) -> ?BLAMING([Target], midiio_owner:open(input, Target, #{}, #{})).

?DOC("Opens a port to receive from. The caller becomes its owner, and the port closes when its owner
exits.

The target says which port to open:

| target | opens |
|---|---|
| a name | the port of that name |
| a listed port, or `{id, Id}` | that port |
| `{device, #{name => Part, serial => Serial}}` | the one port that matches all the given keys |
| `{virtual, Name}` | a new port that other programs can connect to; on a network backend, a listener |
| an address, such as `\"192.168.1.20:5004\"`, `\"[::1]:5004\"` or `\"studio.local:5004\"` | a session with that peer, on a network backend |

A name may be given with or without its client. If no port has exactly that name, midiio opens the
one port whose name contains it, ignoring case. A device target may use a part of the name, and any
of the keys of a port's `device`.

These options apply to both inputs and outputs:

| option | default | meaning |
|---|---|---|
| `backend` | see below | `alsa`, `midir`, `jack`, `serial`, `rtpmidi`, `netmidi2`, `loopback` or `{loopback, Bus}` |
| `client_name` | midiio | the name that other programs see |
| `max_sysex` | 16 MiB | the largest SysEx in bytes, including F0 and F7; at most 1 GiB |
| `wire` | `midi1` | what the port carries: `midi1` for bytes, or `ump` for Universal MIDI Packets |
| `group` | 0 | the group of the packets that are converted to or from bytes |
| `sysex_framing` | `standard` | `inclusive` is for SysEx packets that contain F0 and F7 |
| `baud` | 31,250 | the speed of the line, on the `serial` backend only |

The default backend is the application's `backend` setting. Without that setting, it is `alsa` on
Linux and `midir` elsewhere. If a backend doesn't work, midiio does not fall back to another.

The network backends are `rtpmidi`, for RTP-MIDI, and `netmidi2`, for Network MIDI 2.0. See
[Network MIDI](network.md). Their inputs and outputs also take these options:

| option | default | meaning |
|---|---|---|
| `udp_port` | a free one | the UDP port of a listener; `rtpmidi` uses the next one too |
| `allow` | `loopback` | who may join a listener: `loopback`, `local_network`, `any`, or a list of addresses and CIDR ranges as strings |
| `mdns` | `false` | `true`, or a list of interface names, finds peers by name and advertises a listener |
| `journal` | `true` | whether `rtpmidi` sends the recovery journal |
| `fec` | `true` | whether `netmidi2` repeats its recent data, for forward error correction |
| `secret` | none | the shared secret that a `netmidi2` listener demands, or a caller offers |
| `user` | none | `{Name, Password}`, which is used in the same way |

A secret or a password is a string or a binary of up to 256 bytes. midiio keeps it out of logs, stack
traces and child specifications. To keep it out of your own state too, give a fun of no arguments
that returns it. The fun is called when the options are checked, and not at each reconnection.

Opening an address returns `{error, timeout}` if the peer has not answered after 3 seconds, and
`{error, {open_failed, Text}}` if it refuses. An input and an output share the session if they have
the same address, or the listener if they have the same name.

These options apply only to inputs:

| option | default | meaning |
|---|---|---|
| `active` | `true` | `true`, `false`, `once`, or a credit: the number of messages to deliver |
| `format` | `binary` | `full` adds the port and the time to each message |
| `decode` | `false` | `true` delivers terms of `midiio_message` instead of bytes |
| `ignore` | `[]` | what to discard: any of `sysex`, `clock`, `active_sensing` and `time_code` |
| `channels` | `all` | the channels to deliver: `all`, or a list of numbers in 0..15 |
| `max_queue` | 65,536 | how many messages a passive input holds before it drops the oldest |
| `sysex_timeout` | 5,000 | the milliseconds of silence after which an unfinished SysEx is dropped |
| `sysex` | `none` | a module that implements the behaviour `midiio_sysex` |
| `ump` | `false` | `midi1` or `midi2` delivers packets in that protocol; with `wire => ump` they arrive unchanged |

An input is passive if `active` is `false` or its credit has run out. It then queues its messages
for `recv/2`. With `decode => true`, a note-on of velocity 0 is delivered as a note-off.

The owner receives each complete MIDI message, with running status expanded, in one of these forms:

| message | when |
|---|---|
| `{midi, Message}` | by default |
| `{midi, In, Message, Time}` | with `format => full`; the time is in nanoseconds |
| `{ump, Packet}`, `{ump, In, Packet, Time}` | with the `ump` option, in the same two formats |
| `{midi_sysex, In, Term}` | for a SysEx that the `sysex` module recognises |

The owner also receives these events:

| event | meaning |
|---|---|
| `{midi_event, In, passive}` | The credit has run out. |
| `{midi_event, In, disconnected}` | The device, or the peer that was called, has gone. This is sent once. |
| `{midi_event, In, {peer_joined, Peer}}` | A peer has joined this listener. `info/1` describes `Peer`. |
| `{midi_event, In, {peer_left, Peer}}` | A peer has left this listener, which stays open. |
| `{midi_event, In, {dropped, Why, Count}}` | Messages were lost. See `format_error/1`. |

The first drop for each reason is reported at once. Further drops are reported every 100 ms.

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

?DOC("Opens a port to send to. The caller becomes its owner, but any process may send to it.

It takes the same targets as `open_input/2`, and the same options `backend`, `client_name`,
`max_sysex`, `wire`, `group`, `sysex_framing` and `baud`, and those of the network backends. These
options apply only to outputs:

| option | default | meaning |
|---|---|---|
| `send_timeout` | 5,000 | how many milliseconds a sender waits while the queue is full |
| `linger` | 5,000 | how many milliseconds `close/1` waits for the queue to empty |
| `sysex_rate` | `auto` | the rate of SysEx in bytes a second, or `infinity` for no limit |
| `sysex_gap` | 0 | the pause after each SysEx in milliseconds, up to 60,000 |
| `release_notes` | `true` | whether notes are released when the owner exits |

The rate `auto` is 3,125 bytes a second to hardware, the speed of the line on the `serial` backend,
and unlimited to another program. A `midir` port on Windows counts as hardware, and so does a network
peer that is not on the loopback interface. To keep to a rate, an output sends a long SysEx in pieces.

With `release_notes`, the notes and pedals that are on are ended if the owner exits without closing
the port.

Both `send_timeout` and `linger` start again each time a piece of SysEx is sent, unless they are 0.

The owner receives `{midi_event, Out, disconnected}` when the device goes, and
`{midi_event, Out, {dropped, Why, Count}}` when messages are lost. A listener sends to all its peers,
and its owner receives `peer_joined` and `peer_left` as that of an input does.

```erlang
{ok, _Slow} = midiio:open_output(\"Synth\", #{sysex_rate => 1000, sysex_gap => 20}).
```").
-spec open_output(target(), output_options()) -> {ok, output()} | {error, reason()}.
open_output(Target, Options) ->
    ?BLAMING([Target, Options], midiio_owner:open(output, Target, Options, #{})).

?DOC("Closes a port, or a track from `open_track/2`. Closing it again is harmless.

An output first sends the messages that it has accepted, and waits at most `linger` for that. It
drops the scheduled messages, except that it immediately sends those that end a note or a pedal that
is on. A track releases its notes.

Without Windows MIDI Services, Windows also resets a device when it is closed.

```erlang
ok = midiio:close(Out).
```").
-spec close(reference()) -> ok.
close(Track) when is_reference(Track), node(Track) =/= node() -> midiio_track:close(Track);
close(Port) -> ?BLAMING([Port], midiio_owner:close(Port, orderly)).

?DOC("Returns the open ports that the caller owns. In a shell, use it to find a port whose variable
you have lost.

```erlang
[_ | _] = midiio:opened().
```").
-spec opened() -> [reference()].
opened() -> midiio_nif:owned_ports().

?DOC("Makes a process on this node the owner of a port or a track. The port's messages that are
waiting in the caller's mailbox are moved to the new owner.

A `{midi, Message}` doesn't name its port. Such messages are therefore moved only if the caller has
no other input in that format, and no subscription to a supervised port. With `format => full`, the
messages are always moved.

```erlang
ok = midiio:controlling_process(In, self()).
```").
-spec controlling_process(input() | output(), pid()) -> ok | {error, not_owner | not_open | noproc}.
controlling_process(Port, Pid) ->
    ?BLAMING([Port, Pid], midiio_owner:controlling_process(Port, Pid)).

?DOC("Returns a map of a port's device, state and counters. It also works after the port has closed.

| key | value |
|---|---|
| the keys of a listed port | see `inputs/1` |
| `state` | `connected`, `disconnected`, `closed`, `owner_exited` or `not_found` |
| `open`, `connected` | whether the port is open, and whether it has its device |
| `owner` | the process that owns the port |
| `messages`, `bytes` | how much the port has sent or received |
| `queued` | how many messages are waiting in its queue |
| `drops`, `drops_by_reason` | how many messages were dropped, in all and for each reason |
| `sysex_progress` | `none`, or `{Bytes, Total}` during a SysEx; an input's total is `unknown` |
| the options of `setopts/2` | their current values, on an input |
| `scheduled` | how many messages are scheduled, on an output |
| `late` | how many note-ons and Clock messages were late, on a track; see `open_track/2` |
| `max_sysex` | the largest SysEx that can be sent, on an output |
| `backlog` | how many milliseconds it will take to send the queue, on an output |
| `sounding` | an output's notes that are on in this connection, as sorted `{Channel, Note}` |
| `max_lateness` | the longest that a message has been late, in nanoseconds, on an output |
| `totals` | `messages`, `bytes`, `drops` and `reconnects` since it started, on a supervised port |
| `udp_port` | the local UDP port, on a network port |
| `peers` | a list of the peers that are in session, on a network port |

A peer is a map with these keys:

| key | value |
|---|---|
| `name` | the name that the peer gave |
| `address` | its address and UDP port, such as `<<\"127.0.0.1:5004\">>` |
| `round_trip` | the time to the peer and back in nanoseconds, or `unknown` |
| `lost` | how many of its datagrams went missing, or on `netmidi2` its numbered commands |
| `recovered` | how many of those were repaired exactly |

A track has its own `sounding` and `max_lateness`, and those of an output include its tracks. A
message is late from when it is sent or due until the backend takes it. SysEx doesn't count, because
it is paced on purpose.

The state is `not_found` for a name that no supervised port has. A supervised port's counters start
again at each connection, except for its `totals`. While it is without its device, the map has only
`state`, `open`, `connected`, `direction` and `totals`, and on an output `sounding` and
`max_lateness`. Its `sounding` is then `[]`, whatever the device may still be playing. A port that
is `not_found`, as it is during a restart, has no `sounding`.

```erlang
#{state := connected, drops := 0} = midiio:info(Out).
```").
-spec info(input() | output()) -> #{atom() => term()}.
info(Port) when ?IS_LOCAL(Port) -> ?BLAMING([Port], midiio_owner:info(Port));
info(Track) when is_reference(Track) -> midiio_track:info(Track);
info(Server) -> ?BLAMING([Server], midiio_port_client:info(Server)).

?DOC("Sends exactly one complete message, given as bytes or as a term of `midiio_message`. The bytes
are sent unchanged. The caller waits only while the port's queue is full.

It raises `badarg` if the bytes are empty, begin with a data byte, have the wrong length, contain a
data byte above 7F, or are a SysEx without F7.

```erlang
ok = midiio:send(Out, {note_on, 0, 60, 100}),
ok = midiio:send(Out, <<16#80, 60, 0>>).
```").
-spec send(output(), message() | {ump, iodata()}) -> result().
send(Out, Message) when ?IS_LOCAL(Out) orelse is_atom(Out), ?MAY_BE_SHORT(Message) ->
    %% The fast path returns `false' if it has not sent the message, for whatever reason.
    case midiio_nif:try_send(Out, Message) of
        true -> ok;
        false -> ?BLAMING([Out, Message], call_output(Out, send, [Message]))
    end;
send(Out, Message) ->
    ?BLAMING([Out, Message], call_output(Out, send, [Message])).

?DOC("Checks all the messages, and then sends them in order.

The messages are given to the port in batches of up to 256 messages or 16 KiB. So if a longer list
fails with `timeout` or `disconnected`, its earlier batches have already been sent.

```erlang
ok = midiio:send_many(Out, [{program_change, 0, 5}, {note_on, 0, 60, 100}]).
```").
-spec send_many(output(), [message()]) -> result().
send_many(Out, Messages) -> ?BLAMING([Out, Messages], call_output(Out, send_many, [Messages])).

?DOC("Schedules a message for a given time, which is a value of `erlang:monotonic_time(nanosecond)`.
The timing is done outside the VM. To schedule packets, pass `{ump, Packets}` as the message.

Messages with equal times keep their order, and a time in the past means now.

A time between 1 and 200 years ahead raises `badarg`, because it comes from using the wrong unit or
the wrong clock. On a 32-bit VM, whose clock starts at 0, a wrong unit gives a time in the past
instead.

```erlang
ok = midiio:send_at(Out, erlang:monotonic_time(nanosecond) + 10000000, {note_on, 0, 60, 100}).
```").
-spec send_at(output(), time(), message() | {ump, iodata()}) -> result().
send_at(Out, Time, Message) ->
    ?BLAMING(
        [Out, Time, Message], call_output(Out, send_at, [midiio_argument:time(Time), Message])
    ).

?DOC("Schedules a message as `send_at/3` does, for a number of milliseconds from now. The delay may
be an integer or a float.

```erlang
ok = midiio:send_after(Out, 62.5, {note_off, 0, 60, 0}).
```").
-spec send_after(output(), number(), message() | {ump, iodata()}) -> result().
send_after(Out, Delay, Message) ->
    ?BLAMING(
        [Out, Delay, Message], call_output(Out, send_at, [midiio_argument:delay(Delay), Message])
    ).

?DOC("Sends Universal MIDI Packets.

An output that was opened with `wire => ump` sends them unchanged. Any other output converts them to
MIDI 1.0. In that case the packets of one SysEx may be spread over several calls, and packets that
have no MIDI 1.0 form are reported to the owner as drops. Utility packets are left out with no report.

```erlang
ok = midiio:send_ump(Out, <<16#20903C64:32>>).
```").
-spec send_ump(output(), iodata()) -> result().
send_ump(Out, Packets) -> ?BLAMING([Out, Packets], call_output(Out, send_ump, [Packets])).

?DOC("As `open_track/2`, with no options.").
-spec open_track(output()) -> {ok, track()} | {error, reason()}.
open_track(Out) -> ?BLAMING([Out], midiio_track:open(Out, #{})).

?DOC("Opens a track, which is one sender's handle on an output. You can pass a track to any function
that takes an output.

A track has its own schedule, notes and pedals. It ends when it is closed, when its owner exits, or
when its owner's node is disconnected. Its schedule is then dropped and its notes are released,
except for those that another track or the output itself still holds. A track on a supervised
output, on this node or another, survives reconnections and restarts of that output.

With the option `reset_controllers` set to `true`, releasing the track's notes also resets the pitch
bend, modulation, expression, channel pressure, portamento switch and soft pedal that this track has
changed. It is `false` by default, because programs also use pitch bend for tuning and for motor
faders.

A note-on or a Clock message that the track has scheduled is late if it is over 250 ms past its time
when its turn comes, as after a stall. `info/1` counts such messages under `late`, from 0 again when
a supervised output reconnects. The option `late` is `play`, the default, or `skip` to leave them
out. All other messages are always sent. A skipped message is not reported as a drop, and counts as
sent for `unschedule/1` and `drain/2`.

```erlang
{ok, Bass} = midiio:open_track(Out, #{reset_controllers => true}),
ok = midiio:send(Bass, {note_on, 1, 36, 100}),
ok = midiio:close(Bass).
```").
-spec open_track(output(), track_options()) -> {ok, track()} | {error, reason()}.
open_track(Out, Options) -> ?BLAMING([Out, Options], midiio_track:open(Out, Options)).

?DOC("Drops the scheduled messages, as `unschedule/1` does, and releases the notes that are on. It
also releases the sustain, sostenuto and hold 2 pedals. On an output, it applies to all the output's
tracks too.

A key gets one note-off for each note-on that has not had one, up to 4.

```erlang
ok = midiio:cancel(Out).
```").
-spec cancel(output()) -> ok.
cancel(Out) ->
    _ = ?BLAMING([Out], call_output(Out, cancel, [])),
    ok.

?DOC("Drops the scheduled messages, and releases no notes. It returns how many messages it dropped,
which tells a sequencer exactly which ones to schedule again.

It also drops scheduled messages that are already due but still wait in the queue, as happens on a
slow line. It does not drop a message that is partly sent, or one whose time had already passed when
it was given to an idle port.

```erlang
ok = midiio:send_after(Out, 60000, clock),
{ok, 1} = midiio:unschedule(Out).
```").
-spec unschedule(output()) -> {ok, non_neg_integer()} | {error, reason()}.
unschedule(Out) -> ?BLAMING([Out], call_output(Out, unschedule, [])).

?DOC("Waits until all the queued and scheduled messages have been sent. The time-out is in
milliseconds.

```erlang
ok = midiio:drain(Out, 5000).
```").
-spec drain(output(), timeout()) -> result().
drain(Out, Timeout) -> ?BLAMING([Out, Timeout], call_output(Out, drain, [Timeout])).

?DOC("Calls `cancel/1`, and then silences all 16 channels.

It sends controllers 64 (sustain), 120 (all sound off) and 123 (all notes off), and then 66
(sostenuto) and 69 (hold 2). It also centres the pitch bend.

```erlang
ok = midiio:panic(Out).
```").
-spec panic(output()) -> result().
panic(Out) -> ?BLAMING([Out], call_output(Out, panic, [])).

%% Calls a function of `midiio_output', either directly or by way of a supervised or remote port.
call_output(Out, Function, Arguments) when ?IS_LOCAL(Out) ->
    apply(midiio_output, Function, [Out | Arguments]);
call_output(Server, Function, Arguments) ->
    midiio_port_client:call(Server, Function, Arguments).

?DOC("As `setopts/2`, with no options.").
-spec setopts(input() | server()) -> result().
setopts(In) -> setopts(In, #{}).

?DOC("Changes the options of an open input. You can change `active`, `format`, `decode`, `ignore`,
`channels`, `max_queue`, `sysex_timeout`, `sysex` and `ump`, which `open_input/2` describes. A
number for `active` is added to the remaining credit.

It also takes a supervised input, even while its device is away. The change then applies to all its
subscribers, and lasts through reconnections and crashes. A supervised input is always active.

```erlang
ok = midiio:setopts(In, #{active => 100, channels => [9]}).
```").
-spec setopts(input() | server(), input_options()) -> result().
setopts(In, Options) when is_reference(In) ->
    ?BLAMING([In, Options], midiio_input:setopts(In, Options));
setopts(Server, Options) ->
    ?BLAMING([Server, Options], midiio_port_client:setopts(Server, Options)).

?DOC("Takes the oldest message from a passive input, and returns it with its time. If there is none,
it waits for at most the time-out, which is in milliseconds.

An active input has no messages to take. The first `recv/2` on an input with `active => true` logs
a warning.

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

?DOC("Notifies the caller of ports that appear and disappear. It takes the options of `inputs/1`.

The caller first receives `{midi_ports, added, Port}` for each port that is already present. After
that it receives `{midi_ports, added, Port}` or `{midi_ports, removed, Port}` for each change.

```erlang
ok = midiio:watch(),
receive {midi_ports, added, #{name := Name}} -> Name end.
```").
-spec watch(backend_options()) -> result().
watch(Options) -> ?BLAMING([Options], midiio_nif:watch(midiio_options:check(backend, Options))).

?DOC("As `unwatch/1`, on the default backend.").
-spec unwatch() -> ok.
unwatch() -> unwatch(#{}).

?DOC("Stops the notifications that `watch/1` started with the same options.

```erlang
ok = midiio:unwatch().
```").
-spec unwatch(backend_options()) -> ok.
unwatch(Options) ->
    ?BLAMING([Options], midiio_nif:unwatch(midiio_options:check(backend, Options))).

?DOC("Subscribes the caller to a supervised port, which is a `midiio_port`.

The caller receives the port's messages and events, with the port's name in place of the port. It
also receives `{midi_event, Name, connected}` whenever the port finds its device. You can subscribe
before the port has started, and the subscription survives restarts and network splits.

```erlang
ok = midiio:subscribe(keys).
```").
-spec subscribe(server()) -> result().
subscribe(Server) -> ?BLAMING([Server], midiio_subscriber_monitor:subscribe(Server, infinity)).

?DOC("Subscribes the caller to a supervised port, as `subscribe/1` does, and returns whether the
port currently has its device.

The option `max_queue` limits the caller's mailbox. While the mailbox holds that many messages, new
ones are dropped and reported as `queue_full`. This option is only for a port on the same node.

```erlang
{ok, disconnected} = midiio:subscribe(keys, #{max_queue => 1000}).
```").
-spec subscribe(server(), #{max_queue => pos_integer()}) ->
    {ok, connected | disconnected} | {error, reason()}.
subscribe(Server, Options) ->
    Subscribe = fun() ->
        Limit = maps:get(max_queue, midiio_options:check(subscribe, Options), infinity),
        midiio_subscriber_monitor:subscribe(Server, Limit)
    end,
    case ?BLAMING([Server, Options], Subscribe()) of
        ok -> {ok, midiio_port_client:state(Server)};
        {error, _} = Error -> Error
    end.

?DOC("Ends the caller's subscription to a supervised port.

```erlang
ok = midiio:unsubscribe(keys).
```").
-spec unsubscribe(server()) -> ok.
unsubscribe(Server) -> ?BLAMING([Server], midiio_subscriptions:unsubscribe(Server)).

?DOC("Returns a readable description of an error reason from any of midiio's modules, of a song's
warning, or of a drop.

A drop is `{dropped, Why, Count}`, with one of these reasons:

| reason | meaning |
|---|---|
| `queue_full` | A passive input, a subscriber or a recorder was full. |
| `overrun` | The system lost input or, on PipeWire, may have lost it. |
| `malformed` | A message was cut off or had an undefined status, or stray data bytes arrived. |
| `sysex_aborted`, `sysex_timeout`, `sysex_too_large` | No part of that SysEx was delivered. |
| `receiver_stalled` | A receiver of the output stayed full for a second, and is skipped until it reads again. |
| `send_failed` | A receiver refused the message, the device went, or `linger` ran out. |
| `untranslatable` | A Universal MIDI Packet has no form in MIDI 1.0. |
| `incomplete` | In translation, a bank select or a data entry lacked its other half. |
| `other_group` | A packet was for a group other than the selected one. |
| `sysex_orphan` | A packet continued or ended a SysEx that had not started. |
| `sysex_evicted` | Too many SysEx messages were arriving as packets at once. |
| `packet_lost` | A network packet was lost, and could not be repaired exactly. |

On ALSA and PipeWire, the count of `overrun` is the number of overruns, not of messages. For
`malformed`, a run of stray data bytes counts once. `packet_lost` counts datagrams on `rtpmidi`, and
the protocol's numbered commands on `netmidi2`.

```erlang
\"2 dropped: a SysEx was cut off\" = midiio:format_error({dropped, sysex_aborted, 2}).
```").
-spec format_error(term()) -> string().
format_error(Reason) -> midiio_error_text:format(Reason).

?DOC("Describes an error as `format_error/1` does, but more precisely, because the second argument
says what the failed call was about. That is a port, a supervised port's name, or `{file, Path}`.
For a port that failed to open, it is `{input, Target, Options}` or `{output, Target, Options}`.

| reason | meaning |
|---|---|
| `{backend_unavailable, Text}` | The backend can't be used. The text gives the cause and the fix. |
| `{not_found, Names}` | No port matches the target. The names are those of the existing ports. |
| `{ambiguous, Names}` | Several ports match the target, and these are their names. |
| `{open_failed, Text}` | The system refused to open the port, as it does if the device is busy, or a network peer refused the session. |
| `{unsupported_status, Byte}` | The status byte is F4, F5, F7, F9 or FD. |
| `{too_large, Max}` | The SysEx is larger than `max_sysex`, or than the backend can carry. |
| `not_open` | The port is closed or has the other direction, or no such supervised port exists. |
| `disconnected` | The device has gone, or its node can't be reached. |
| `timeout` | The call could not finish in the time allowed, or a network peer did not answer. |
| `schedule_full` | The output can't hold any more scheduled messages. |
| `not_owner` | The caller doesn't own the port. |
| `noproc` | A clock or a player isn't there, or the process that was to become the owner isn't. |

```erlang
{error, Reason} = midiio:send(In, clock),
\"the port is an input, and this needs an output\" = midiio:format_error(Reason, In).
```").
-spec format_error(term(), term()) -> string().
format_error(Reason, Subject) -> midiio_diagnosis:explain(Reason, Subject).
