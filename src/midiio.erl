%% @doc Real-time MIDI input and output.
%%
%% ```
%% {ok, Out} = midiio:open_output("fluid"),
%% ok = midiio:send(Out, <<16#90, 60, 100>>).
%% '''
%%
%% A malformed argument raises `badarg'. What can go wrong in the world returns `{error, Reason}'.
%% Times are `erlang:monotonic_time(nanosecond)'. docs/reference.md has every option and message.
-module(midiio).

-export([backends/0, inputs/0, inputs/1, outputs/0, outputs/1]).
-export([open_input/1, open_input/2, open_output/1, open_output/2]).
-export([close/1, controlling_process/2, info/1]).
-export([send/2, send_many/2, send_at/3, send_after/3, send_ump/2]).
-export([open_track/1, cancel/1, drain/2, panic/1]).
-export([setopts/1, setopts/2, recv/2]).
-export([watch/0, watch/1, unwatch/0, unwatch/1, subscribe/1, subscribe/2, unsubscribe/1]).
-export([format_error/1]).

-export_type([backend/0, port_info/0, device/0, target/0, input/0, output/0, track/0, server/0, time/0]).
-export_type([backend_options/0, input_options/0, output_options/0]).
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
    device => device()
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
%% A supervised port: see {@link midiio_port}.
-type server() :: atom() | pid() | {atom(), node()}.
-type time() :: integer().

-type backend_options() :: #{backend => backend()}.
-type input_options() :: #{
    backend => backend(),
    client_name => unicode:chardata(),
    max_sysex => pos_integer(),
    sysex_framing => standard | inclusive,
    group => 0..15,
    active => boolean() | once | integer(),
    format => binary | full,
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
    send_timeout => timeout(),
    linger => timeout(),
    sysex_rate => auto | infinity | pos_integer(),
    sysex_gap => 0..60000,
    release_notes => boolean()
}.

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

-define(IS_HERE(Port), (is_reference(Port) andalso node(Port) =:= node())).

-type result() :: ok | {error, reason()}.

%% @doc The backends that work on this machine now.
-spec backends() -> [backend()].
backends() ->
    All = midiio_options:backend_names(),
    [Backend || Backend <- All, {ok, _} <- [outputs(#{backend => Backend})]].

-spec inputs() -> {ok, [port_info()]} | {error, reason()}.
inputs() -> inputs(#{}).

%% @doc The ports to receive from.
-spec inputs(backend_options()) -> {ok, [port_info()]} | {error, reason()}.
inputs(Options) -> midiio_nif:list(midiio_options:backend(Options), input).

-spec outputs() -> {ok, [port_info()]} | {error, reason()}.
outputs() -> outputs(#{}).

%% @doc The ports to send to.
-spec outputs(backend_options()) -> {ok, [port_info()]} | {error, reason()}.
outputs(Options) -> midiio_nif:list(midiio_options:backend(Options), output).

-spec open_input(target()) -> {ok, input()} | {error, reason()}.
open_input(Target) -> open_input(Target, #{}).

%% @doc Opens a port to receive from. The caller owns it, and it closes when its owner exits.
%%
%% A name is an exact match, or else the one port that contains it, ignoring case. The owner gets
%% `{midi, Bin}' for each complete message, or `{midi, In, Bin, Time}' with `format => full', and
%% `{midi_event, In, event()}' for all else.
-spec open_input(target(), input_options()) -> {ok, input()} | {error, reason()}.
open_input(Target, Options) -> midiio_owner:open(input, Target, Options, #{}).

-spec open_output(target()) -> {ok, output()} | {error, reason()}.
open_output(Target) -> open_output(Target, #{}).

%% @doc Opens a port to send to. Any process may send. If the owner exits without closing it, the
%% notes and sustain pedals that it left on are released.
-spec open_output(target(), output_options()) -> {ok, output()} | {error, reason()}.
open_output(Target, Options) -> midiio_owner:open(output, Target, Options, #{}).

%% @doc Lets accepted messages leave, for at most `linger', and drops scheduled ones. It adds no
%% bytes of its own, and may be repeated.
-spec close(reference()) -> ok.
close(Track) when is_reference(Track), node(Track) =/= node() -> midiio_track:close(Track);
close(Port) -> midiio_owner:close(Port, orderly).

%% @doc Makes `Pid' the owner, and moves the port's waiting messages to it.
-spec controlling_process(input() | output(), pid()) -> ok | {error, not_owner | not_open | noproc}.
controlling_process(Port, Pid) -> midiio_owner:hand_over(Port, Pid).

%% @doc The port's device, owner, state and counts. It also works after closing.
-spec info(input() | output()) -> #{atom() => term()}.
info(Port) when ?IS_HERE(Port) -> midiio_owner:info(Port);
info(Track) when is_reference(Track) -> midiio_track:info(Track);
info(Server) -> midiio_port_client:info(Server).

%% @doc Sends exactly one complete message, byte for byte. The caller waits only while the port's
%% queue is full.
-spec send(output(), iodata()) -> result().
send(Out, Message) when ?IS_HERE(Out) -> midiio_output:send(Out, Message);
send(Server, Message) -> midiio_port_client:call(Server, send, [Message]).

%% @doc Checks all the messages, and then sends them in order.
-spec send_many(output(), [iodata()]) -> result().
send_many(Out, Messages) when ?IS_HERE(Out) -> midiio_output:send_many(Out, Messages);
send_many(Server, Messages) -> midiio_port_client:call(Server, send_many, [Messages]).

%% @doc Sends a message at `Time', timed outside the VM. Equal times keep their order, and a past
%% time means now.
-spec send_at(output(), time(), iodata()) -> result().
send_at(Out, Time, Message) -> schedule(Out, midiio_argument:time(Time), Message).

-spec send_after(output(), number(), iodata()) -> result().
send_after(Out, Delay, Message) -> schedule(Out, midiio_argument:delay(Delay), Message).

schedule(Out, Time, Message) when ?IS_HERE(Out) -> midiio_output:send_at(Out, Time, Message);
schedule(Server, Time, Message) -> midiio_port_client:call(Server, send_at, [Time, Message]).

-spec open_track(output()) -> {ok, track()} | {error, reason()}.
open_track(Out) -> midiio_track:open(Out).

%% @doc Sends Universal MIDI Packets as MIDI 1.0. A SysEx may span calls. The owner is told of
%% packets that have no MIDI 1.0 form.
-spec send_ump(output(), iodata()) -> result().
send_ump(Out, Packets) when ?IS_HERE(Out) -> midiio_output:send_ump(Out, Packets);
send_ump(Server, Packets) -> midiio_port_client:call(Server, send_ump, [Packets]).

%% @doc Drops what is scheduled, and releases the notes and sustain pedals that are on.
-spec cancel(output()) -> ok.
cancel(Out) when ?IS_HERE(Out) ->
    midiio_output:cancel(Out);
cancel(Server) ->
    _ = midiio_port_client:call(Server, cancel, []),
    ok.

%% @doc Waits until all that is queued or scheduled has left.
-spec drain(output(), timeout()) -> result().
drain(Out, Timeout) when ?IS_HERE(Out) -> midiio_output:drain(Out, Timeout);
drain(Server, Timeout) -> midiio_port_client:call(Server, drain, [Timeout]).

%% @doc Cancels, and then silences all 16 channels.
-spec panic(output()) -> result().
panic(Out) when ?IS_HERE(Out) -> midiio_output:panic(Out);
panic(Server) -> midiio_port_client:call(Server, panic, []).

-spec setopts(input()) -> result().
setopts(In) -> setopts(In, #{}).

%% @doc Changes `active', `format', `ignore', `channels', `max_queue', `sysex_timeout', `sysex'
%% or `ump'. `active => N' adds to the credit that is left, as in `inet:setopts/2'.
-spec setopts(input(), input_options()) -> result().
setopts(In, Options) -> midiio_input:setopts(In, Options).

%% @doc Takes the oldest message of a passive input. An active one has none to take.
-spec recv(input(), timeout()) ->
    {ok, binary(), time()} | {error, timeout | not_open | disconnected}.
recv(In, Timeout) -> midiio_input:recv(In, Timeout).

-spec watch() -> result().
watch() -> watch(#{}).

%% @doc The caller gets `{midi_ports, added | removed, port_info()}', first for each port that is
%% already there.
-spec watch(backend_options()) -> result().
watch(Options) -> midiio_nif:watch(midiio_options:backend(Options)).

-spec unwatch() -> ok.
unwatch() -> unwatch(#{}).

-spec unwatch(backend_options()) -> ok.
unwatch(Options) -> midiio_nif:unwatch(midiio_options:backend(Options)).

%% @doc The caller gets a supervised port's messages and events, with the port's name as the port.
%% This lasts through restarts and splits, and may come before the port has started.
-spec subscribe(server()) -> result().
subscribe(Server) -> midiio_subscriber_monitor:subscribe(Server, infinity).

-spec subscribe(server(), #{max_queue => pos_integer()}) ->
    {ok, connected | disconnected} | {error, reason()}.
subscribe(Server, Options) ->
    Bound = maps:get(max_queue, midiio_options:check(subscribe, Options), infinity),
    case midiio_subscriber_monitor:subscribe(Server, Bound) of
        ok -> {ok, midiio_port_client:state(Server)};
        {error, _} = Error -> Error
    end.

-spec unsubscribe(server()) -> ok.
unsubscribe(Server) -> midiio_subscriptions:unsubscribe(Server).

%% @doc Words the reason of an error from any of midiio's modules, or a drop.
-spec format_error(term()) -> string().
format_error(Reason) -> midiio_error:text(Reason).
