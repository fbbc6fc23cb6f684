%% The process behind a supervised port. It owns the NIF's port while the device is connected, opens
%% it again after a disconnection, and publishes its messages and events to the subscribers. Calls
%% such as `midiio:send/2' don't come here: see `midiio_port_client'.
%%
%% The other parts are in src/supervision/. `midiio_device_finder' chooses the device,
%% `midiio_subscriptions' lists the subscribers, and `midiio_mailbox_limits' and `midiio_forwarder'
%% deliver to those that have a `max_queue' or are on another node. `midiio_port_table' shows the
%% port's settings and totals to other processes.
-module(midiio_port).
-behaviour(gen_server).
-include("midiio_public.hrl").

?MODULEDOC("A supervised port is a process that keeps a MIDI port open. It starts whether or not its
device is present, and reconnects whenever that same device comes back.

You can pass its name, its pid or `{Name, Node}` to any function that takes an output. A send from
the same node does not pass through the process. Call `midiio:subscribe/1` to receive the port's
messages and events.").

-export([child_spec/1, start_link/1, list/0, retarget/2, measure/0]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-export_type([spec/0, summary/0, totals/0]).

-include("checks/midiio_log.hrl").

%% The other keys are the options of `midiio:open_input/2' or `midiio:open_output/2'.
-type spec() :: #{
    name := atom(),
    direction := input | output,
    target := midiio:target(),
    release_on_reconnect => boolean(),
    atom() => term()
}.
-type summary() :: #{
    name := atom(),
    pid := pid(),
    direction := input | output,
    target := midiio:target(),
    state := connected | disconnected,
    device_name := binary() | none,
    totals := totals()
}.
-type totals() :: #{
    messages := non_neg_integer(),
    bytes := non_neg_integer(),
    drops := non_neg_integer(),
    reconnects := non_neg_integer()
}.

%% An input is opened with `active => N', so it puts at most this many messages in the mailbox of
%% this process. The rest wait in the input's own bounded queue.
-define(ACTIVE_COUNT, 256).
%% No hot-plug event says that a busy device is free or that a sound server is back, so opening is
%% also retried on a timer. The delay doubles from the first value to the second.
-define(MIN_RETRY_DELAY_MS, 100).
-define(MAX_RETRY_DELAY_MS, 2000).
%% A supervisor allows this much time beyond `linger', for releasing notes and for the driver.
-define(SHUTDOWN_MARGIN_MS, 5000).

%% Matches `{Tag, Content}' and `{Tag, Port, Content, Time}', which are the two input formats. The
%% tag is `midi' for MIDI 1.0 bytes, or `ump' for a Universal MIDI Packet.
-define(IS_DATA(Message),
    ((tuple_size(Message) =:= 2 orelse tuple_size(Message) =:= 4) andalso
        (element(1, Message) =:= midi orelse element(1, Message) =:= ump))
).

-record(state, {
    name :: atom(),
    entry :: midiio_port_table:entry(),
    finder :: midiio_device_finder:finder(),
    %% The value is `flushing' when a disconnected port has been closed, but its last messages may
    %% still be in the mailbox. The subscribers get `disconnected' only after those.
    port = disconnected :: reference() | flushing | disconnected,
    %% The name of the device that was opened last. It is `none' until the target's first
    %% connection, which therefore doesn't count as a reconnection.
    device_name = none :: binary() | none,
    %% The notes that were on when the device last went. It is empty without `release_on_reconnect'.
    hanging_notes = [] :: midiio_hanging_notes:notes(),
    log_limiter = midiio_log_limiter:new() :: midiio_log_limiter:limiter(),
    retry = none :: {Timer :: reference(), Delay :: pos_integer()} | none,
    forwarders = #{} :: midiio_forwarder:forwarders(),
    mailboxes = #{} :: midiio_mailbox_limits:mailboxes()
}).

?DOC("Returns a child specification for a supervisor. It takes the same argument as `start_link/1`,
and the id of the child is the name of the port.

```erlang
#{id := synth} = midiio_port:child_spec(#{name => synth, direction => output, target => \"Synth\"}).
```").
-spec child_spec(spec()) -> supervisor:child_spec().
child_spec(Spec) ->
    {Name, #{target := Target, options := Options}} = check_spec(Spec),
    Shutdown =
        case maps:get(linger, Options, 0) of
            infinity -> infinity;
            Linger -> Linger + ?SHUTDOWN_MARGIN_MS
        end,
    Redacted = midiio_redaction:options(Spec#{target := Target}),
    #{id => Name, start => {?MODULE, start_link, [Redacted]}, shutdown => Shutdown}.

?DOC("Starts a supervised port that is linked to the caller. It also starts the midiio application,
through which other nodes subscribe.

It needs a `name`, which is an atom, a `direction`, which is `input` or `output`, and a `target`. It
also takes the options of `midiio:open_input/2` or `midiio:open_output/2`, except that a supervised
input is always active.

An output also takes `release_on_reconnect`, which is `false` by default. A synth with its own power
supply keeps playing when its cable is pulled. With `true`, the port remembers which notes were on,
including those of its tracks. When the device is back, it sends a note-off for each and lifts the
sustain, sostenuto and hold 2 pedals on their channels, before the subscribers get `connected`.
`retarget/2` forgets these notes, and so does a restart of the port.

```erlang
{ok, _} = midiio_port:start_link(#{name => synth, direction => output, target => \"Synth\"}),
ok = midiio:send(synth, start).
```").
-spec start_link(spec()) -> gen_server:start_ret().
start_link(Spec) ->
    {Name, Settings} = check_spec(Spec),
    case midiio_subscriptions:ensure_started() of
        ok -> gen_server:start_link({local, Name}, ?MODULE, {Name, Settings}, []);
        {error, _} = Error -> Error
    end.

check_spec(#{direction := input, active := Active} = Spec) when Active =/= true ->
    midiio_error:badarg(Spec, <<"a supervised input is always active">>);
check_spec(#{name := Name, direction := Direction, target := Target} = Spec) when
    is_atom(Name), Name =/= undefined, (Direction =:= input orelse Direction =:= output)
->
    _ = midiio_target:check(Target),
    Given = add_active_count(Direction, maps:without([name, direction, target], Spec)),
    Checked = midiio_owner:settings({supervised, Direction}, Target, Given),
    {Name, #{
        direction => Direction,
        target => midiio_redaction:options(Target),
        options => maps:remove(release_on_reconnect, Checked),
        release_on_reconnect => maps:get(release_on_reconnect, Checked, false)
    }};
check_spec(Other) ->
    midiio_error:badarg(
        Other,
        <<"a supervised port needs a name (an atom), a direction (input or output) and a target">>
    ).

add_active_count(input, Options) -> Options#{active => ?ACTIVE_COUNT};
add_active_count(output, Options) -> Options.

?DOC("Returns the supervised ports of this node, sorted by name. It doesn't wait for their
processes.

Each port is a map with these keys:

| key | value |
|---|---|
| `name`, `pid`, `direction` | the port's name, process and direction |
| `target` | the target that it was started with, or was last given by `retarget/2` |
| `state` | `connected` or `disconnected` |
| `device_name` | the name of the device that it is connected to, or `none` |
| `totals` | its `messages`, `bytes`, `drops` and `reconnects`, as in `midiio:info/1` |

```erlang
{ok, _} = midiio_port:start_link(#{name => synth, direction => output, target => \"Synth\"}),
[#{name := synth, state := connected}] = midiio_port:list().
```").
-spec list() -> [summary()].
list() ->
    [
        summarise(Name, Entry)
     || Name <- midiio_port_table:names(), #{} = Entry <- [midiio_port_table:lookup(Name)]
    ].

summarise(Name, Entry) ->
    case midiio_port_client:info(Name) of
        #{connected := true, name := DeviceName} ->
            Entry#{name => Name, state => connected, device_name => DeviceName};
        #{} ->
            Entry#{name => Name, state => disconnected, device_name => none}
    end.

?DOC("Moves a supervised port to another device. The target is any that `midiio:open_input/2` takes.
A listed port brings its own backend, and any other target is on the port's current backend.

The old device is closed as when the port stops. An output sends its queue, drops its scheduled
messages and releases its notes, and an input delivers what it has received. The subscribers then
get `disconnected`, and `connected` when the new device is open. Tracks, subscriptions, options and
totals are kept. Paced SysEx that would take over 1.5 s to finish is dropped.

It returns `ok` after one attempt to open the new device. If that device is missing, the port waits
for it. The new target lasts through a crash, but not when the port is stopped and started again.

```erlang
{ok, _} = midiio_port:start_link(#{name => synth, direction => output, target => \"Old Synth\"}),
ok = midiio_port:retarget(synth, \"Synth\").
```").
-spec retarget(midiio:server(), midiio:target()) -> ok | {error, not_open | disconnected}.
retarget(Server, Target) -> ?BLAMING([Server, Target], midiio_port_client:retarget(Server, Target)).

?DOC("Emits the `telemetry` event `[midiio, port, stats]` for each supervised port of this node. It
is meant to be called by `telemetry_poller`. Without `telemetry`, it emits nothing.

```erlang
ok = midiio_port:measure().
```").
-spec measure() -> ok.
measure() ->
    Measure = fun(Name) -> midiio_telemetry:emit_stats(Name, midiio_port_client:info(Name)) end,
    lists:foreach(Measure, midiio_port_table:names()).

%%% Callbacks

?DOC(false).
-spec init({atom(), midiio_port_table:settings()}) -> {ok, #state{}}.
init({Name, Settings}) ->
    process_flag(trap_exit, true),
    Entry = midiio_port_table:register_server(Name, Settings),
    {ok, connect_to_target(#state{name = Name, entry = Entry, finder = start_finder(Name, Entry)})}.

?DOC(false).
-spec handle_call(term(), gen_server:from(), #state{}) ->
    {reply, ok | {error, not_open | unknown_call}, #state{}}.
handle_call({setopts, Change}, _, State) ->
    case settings(State) of
        #{direction := input} -> {reply, ok, change_options(Change, State)};
        #{direction := output} -> {reply, {error, not_open}, State}
    end;
handle_call({retarget, Target, Backend}, _, State) ->
    {reply, ok, change_target(Target, Backend, State)};
handle_call(sync, _, State) ->
    %% The reply tells the caller that the messages ahead of this call have been published.
    {reply, ok, State};
handle_call(_, _, State) ->
    {reply, {error, unknown_call}, State}.

?DOC(false).
-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast(_, State) -> {noreply, State}.

?DOC(false).
-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info(Message, State) -> {noreply, handle_message(Message, State)}.

?DOC(false).
-spec terminate(term(), #state{}) -> ok.
terminate(Reason, #state{name = Name, entry = Entry, finder = Finder} = State) ->
    %% Stopping the finder removes its claim, the record of which device this port uses. After a
    %% crash the claim and the entry are kept, so that the restarted port carries on from them.
    case is_orderly_exit(Reason) of
        true ->
            midiio_device_finder:stop(Finder),
            midiio_port_table:unregister_server(Entry);
        false ->
            ok
    end,
    Closed = publish_pending(close_port(State)),
    case State#state.port of
        disconnected -> ok;
        _ -> emit(disconnected, 1, #{reason => stopped}, State)
    end,
    #state{forwarders = Forwarders, mailboxes = Mailboxes} = log_omitted(Closed),
    midiio_mailbox_limits:report_all_drops(Name, Mailboxes),
    midiio_forwarder:detach_all(Forwarders).

is_orderly_exit(normal) -> true;
is_orderly_exit(shutdown) -> true;
is_orderly_exit({shutdown, _}) -> true;
is_orderly_exit(_) -> false.

handle_message(Message, #state{name = Name} = State) when ?IS_DATA(Message) ->
    %% The subscribers are looked up once for a batch, and only after all of it has been received.
    %% So a process gets every message that arrives after it has subscribed.
    case receive_batch([with_port_name(Message, Name)], Name, ?ACTIVE_COUNT) of
        {Batch, none} -> publish_all(Batch, State);
        {Batch, Next} -> handle_message(Next, publish_all(Batch, State))
    end;
handle_message({midi_event, Port, passive}, State) ->
    _ = midiio:setopts(Port, #{active => ?ACTIVE_COUNT}),
    State;
handle_message({midi_event, Port, disconnected}, #state{port = Port, finder = Finder} = State0) ->
    State = remember_notes(State0#state{finder = midiio_device_finder:disconnected(Finder)}),
    %% If the port's queue is empty, this call closes the port and sends us `{left, Port}', which
    %% follows the port's last message. Otherwise it sends us `disconnected' again, so we retry.
    case midiio_owner:close_when_read(Port) of
        closed -> State#state{port = flushing};
        later -> State
    end;
handle_message({midi_event, _EarlierPort, disconnected}, State) ->
    %% The device went just as the port was moved away from it, and that has been announced.
    State;
handle_message({midi_event, _, {dropped, Why, Count} = Drop}, State) ->
    emit(dropped, Count, #{reason => Why}, State),
    publish({midi_event, State#state.name, Drop}, State);
handle_message({Tag, _, Content}, State) when Tag =:= midi_event; Tag =:= midi_sysex ->
    publish({Tag, State#state.name, Content}, State);
handle_message({left, _}, #state{port = flushing, finder = Finder} = State) ->
    Released = State#state{finder = midiio_device_finder:release(Finder)},
    Logged = log(warning, disconnected, "has lost its device", Released),
    reconnect(announce_disconnection(device_lost, Logged));
handle_message({midi_ports, Change, PortInfo}, #state{finder = Finder} = State0) ->
    State = State0#state{finder = midiio_device_finder:port_changed(Change, PortInfo, Finder)},
    case {Change, State#state.port} of
        {added, disconnected} -> reconnect(State);
        _ -> State
    end;
handle_message({timeout, Timer, retry}, #state{port = disconnected, retry = {Timer, _}} = State) ->
    reconnect(State);
handle_message({recheck_mailbox, Pid}, #state{name = Name, mailboxes = Mailboxes} = State) ->
    State#state{mailboxes = midiio_mailbox_limits:recheck(Pid, Name, Mailboxes)};
handle_message(log_omitted, State) ->
    log_omitted(State);
handle_message({'EXIT', Pid, _}, #state{forwarders = Forwarders} = State) ->
    State#state{forwarders = midiio_forwarder:remove(Pid, Forwarders)};
handle_message(_, State) ->
    State.

%%% Changing the settings

settings(#state{entry = Entry}) -> midiio_port_table:settings(Entry).

change_options(Change, #state{name = Name, entry = Entry, finder = Finder, port = Port} = State) ->
    %% Only this process closes the port, and an open input accepts options that have been checked.
    case is_reference(Port) of
        true -> ok = midiio_input:configure(Port, Change#{served => Name}, self());
        false -> ok
    end,
    #{options := Old} = Settings = settings(State),
    Options = maps:merge(Old, Change),
    State#state{
        entry = midiio_port_table:set_settings(Settings#{options := Options}, Entry),
        finder = midiio_device_finder:set_options(Options, Finder)
    }.

change_target(Target, Backend, #state{name = Name} = State) ->
    #state{entry = OldEntry, finder = OldFinder, retry = Retry} = Left = leave_device(State),
    cancel_retry(Retry),
    midiio_device_finder:discard(OldFinder),
    Settings = set_backend(Backend, settings(State)),
    Entry = midiio_port_table:set_settings(Settings#{target := Target}, OldEntry),
    Finder = start_finder(Name, Entry),
    connect_to_target(Left#state{
        entry = Entry, finder = Finder, device_name = none, hanging_notes = [], retry = none
    }).

leave_device(#state{port = disconnected} = State) ->
    State;
leave_device(State) ->
    announce_disconnection(retargeted, publish_pending(close_port(State))).

set_backend(unchanged, Settings) ->
    Settings;
set_backend(Selection, #{direction := Direction, options := Options} = Settings) ->
    Settings#{options := midiio_options:move_to_backend(Direction, Selection, Options)}.

%%% Connecting

start_finder(Name, Entry) ->
    midiio_device_finder:start(midiio_device_finder:new(Name, midiio_port_table:settings(Entry))).

%% Makes the first attempt on a target, which is the only one whose failure is logged.
connect_to_target(State) ->
    case connect(State) of
        {ok, Connected} ->
            Connected;
        {{error, Reason}, Waiting} ->
            log(warning, waiting, ["is waiting for its device: ", explain(Reason, State)], Waiting)
    end.

%% Only a call to a network peer times out, and the general text would not say so.
explain(timeout, State) ->
    #{direction := Direction, target := Target, options := Options} = settings(State),
    midiio:format_error(timeout, {Direction, Target, Options});
explain(Reason, _) ->
    midiio:format_error(Reason).

%% Tries once to open the device, and starts the retry timer if that fails.
connect(#state{retry = Retry} = State) ->
    cancel_retry(Retry),
    case midiio_device_finder:open(State#state.finder) of
        {{ok, Port}, Finder} ->
            Opened = State#state{finder = Finder, port = Port, retry = none},
            {ok, announce_connection(release_notes(Opened))};
        {{error, _} = Error, Finder} ->
            Delay = next_retry_delay(Retry),
            Timer = erlang:start_timer(Delay, self(), retry),
            {Error, State#state{finder = Finder, retry = {Timer, Delay}}}
    end.

announce_connection(#state{name = Name, entry = Entry, port = Port} = State) ->
    #{name := DeviceName} = midiio:info(Port),
    Connected = State#state{
        entry = midiio_port_table:opened(Port, State#state.device_name =/= none, Entry),
        device_name = DeviceName
    },
    Quoted = io_lib:write_string(unicode:characters_to_list(DeviceName)),
    Logged = log(notice, connected, ["is connected to ", Quoted], Connected),
    emit(connected, 1, #{}, Logged),
    publish({midi_event, Name, connected}, Logged).

announce_disconnection(Reason, #state{name = Name} = State) ->
    emit(disconnected, 1, #{reason => Reason}, State),
    publish({midi_event, Name, disconnected}, State#state{port = disconnected}).

%% A failure is not logged here, because the log already says that the device is missing.
reconnect(State) ->
    {_, NewState} = connect(State),
    NewState.

cancel_retry(none) ->
    ok;
cancel_retry({Timer, _}) ->
    _ = erlang:cancel_timer(Timer),
    ok.

next_retry_delay(none) -> ?MIN_RETRY_DELAY_MS;
next_retry_delay({_, Delay}) -> min(2 * Delay, ?MAX_RETRY_DELAY_MS).

%%% Releasing notes on reconnection

%% A port forgets its notes when it closes, so this must come first.
remember_notes(#state{port = Port, hanging_notes = Earlier} = State) ->
    case settings(State) of
        #{release_on_reconnect := true} ->
            Notes = midiio_hanging_notes:after_loss(midiio:info(Port), Earlier),
            State#state{hanging_notes = Notes};
        #{release_on_reconnect := false} ->
            State
    end.

release_notes(#state{hanging_notes = []} = State) ->
    State;
release_notes(#state{port = Port, hanging_notes = Notes} = State) ->
    case midiio:send_many(Port, midiio_hanging_notes:releases(Notes)) of
        ok ->
            State;
        {error, Reason} ->
            %% If the device has gone again, `remember_notes/1' keeps the notes for its return.
            Text = ["could not release its notes: ", midiio:format_error(Reason)],
            log(warning, release_failed, Text, State)
    end.

%%% Publishing

%% Takes up to `Limit' more data messages from the mailbox. Any other message from the port ends the
%% batch, and is returned with it so that the order is kept.
receive_batch(Batch, _, 0) ->
    {lists:reverse(Batch), none};
receive_batch(Batch, Name, Limit) ->
    receive
        Message when ?IS_DATA(Message) ->
            receive_batch([with_port_name(Message, Name) | Batch], Name, Limit - 1);
        {Tag, _, _} = Next when Tag =:= midi_event; Tag =:= midi_sysex ->
            {lists:reverse(Batch), Next}
    after 0 -> {lists:reverse(Batch), none}
    end.

%% Subscribers see the name of the supervised port in place of the port's reference.
with_port_name({Tag, _Port, Content, Time}, Name) -> {Tag, Name, Content, Time};
with_port_name(Message, _) -> Message.

publish(Message, State) -> publish_all([Message], State).

publish_all(Messages, #state{name = Name} = State) ->
    lists:foldl(
        fun(Recipient, Acc) -> deliver_all(Recipient, Messages, Acc) end,
        State,
        midiio_subscriptions:recipients(Name)
    ).

deliver_all(Recipient, Messages, State) ->
    lists:foldl(fun(Message, Acc) -> deliver(Recipient, Message, Acc) end, State, Messages).

deliver({Pid, infinity}, Message, State) ->
    Pid ! Message,
    State;
deliver({Pid, remote}, Message, #state{name = Name, forwarders = Forwarders} = State) ->
    State#state{forwarders = midiio_forwarder:forward(Pid, Name, Message, Forwarders)};
deliver({Pid, Limit}, Message, #state{name = Name, mailboxes = Mailboxes} = State) ->
    State#state{mailboxes = midiio_mailbox_limits:deliver(Pid, Limit, Name, Message, Mailboxes)}.

%%% Closing

%% The port would also close when this process exits. But a node that is stopping wouldn't wait for
%% an output's note-offs, and closing an input would discard the messages in its queue.
close_port(#state{port = Port} = State) when is_reference(Port) ->
    Drained =
        case midiio_nif:stop_receiving(Port) of
            ok -> publish_input_queue(Port, State);
            %% The port is an output.
            {error, not_open} -> State
        end,
    %% `abandoned' releases the sounding notes, as when the owner of an output exits.
    ok = midiio_owner:close(Port, abandoned),
    Drained;
close_port(State) ->
    State.

%% The input has stopped receiving, so this ends after at most `max_queue' messages.
publish_input_queue(Port, State) ->
    case midiio:info(Port) of
        #{queued := 0} ->
            State;
        #{} ->
            ok = midiio:setopts(Port, #{active => ?ACTIVE_COUNT}),
            publish_input_queue(Port, publish_pending(State))
    end.

%% Publishes the data, the reports of drops and the peer events that are in this process's mailbox.
publish_pending(State) ->
    receive
        Message when ?IS_DATA(Message) ->
            publish_pending(handle_message(Message, State));
        {midi_sysex, _, _} = Message ->
            publish_pending(handle_message(Message, State));
        {midi_event, _, Event} = Message when is_tuple(Event) ->
            publish_pending(handle_message(Message, State))
    after 0 -> State
    end.

%%% Telemetry and the log

emit(Event, Count, Metadata, #state{name = Name, device_name = DeviceName} = State) ->
    #{direction := Direction} = settings(State),
    Common = #{port => Name, direction => Direction, device_name => DeviceName},
    midiio_telemetry:emit(Event, #{count => Count}, maps:merge(Common, Metadata)).

log(Level, Event, Text, #state{name = Name, log_limiter = Limiter} = State) ->
    {Verdict, Next} = midiio_log_limiter:admit(Text, erlang:monotonic_time(millisecond), Limiter),
    case Verdict of
        log ->
            ?LOG_EVENT(Level, Event, #{port => Name}, "port ~tp ~ts", [Name, Text]);
        {omit, Delay} ->
            _ = erlang:send_after(Delay, self(), log_omitted),
            ok;
        omit ->
            ok
    end,
    State#state{log_limiter = Next}.

%% The summary repeats the last line, so that the log ends with the port's true state.
log_omitted(#state{name = Name, log_limiter = Limiter} = State) ->
    case midiio_log_limiter:summarise(erlang:monotonic_time(millisecond), Limiter) of
        {{Count, Last}, Next} ->
            Format = "port ~tp ~ts; lines left out because it changes so often: ~B",
            Fields = #{port => Name, count => Count},
            ?LOG_EVENT(warning, lines_omitted, Fields, Format, [Name, Last, Count]),
            State#state{log_limiter = Next};
        {none, _} ->
            State
    end.
