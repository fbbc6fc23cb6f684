%% The process behind a supervised port. It owns the NIF's port while the device is connected, opens
%% it again after a disconnection, and publishes its messages and events to the subscribers. Calls
%% such as `midiio:send/2' don't come here: see `midiio_port_client'.
%%
%% The other parts are in src/supervision/. `midiio_device_finder' chooses the device,
%% `midiio_subscriptions' lists the subscribers, and `midiio_mailbox_limits' and `midiio_forwarder'
%% deliver to those that have a `max_queue' or are on another node.
-module(midiio_port).
-behaviour(gen_server).
-include("midiio_public.hrl").

?MODULEDOC("A supervised port is a process that keeps a MIDI port open. It starts whether or not its
device is present, and reconnects whenever that same device comes back.

You can pass its name, its pid or `{Name, Node}` to any function that takes an output. A send from
the same node does not pass through the process. Call `midiio:subscribe/1` to receive the port's
messages and events.").

-export([child_spec/1, start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-export_type([spec/0]).

-include("checks/midiio_log.hrl").

%% The other keys are the options of `midiio:open_input/2' or `midiio:open_output/2'.
-type spec() :: #{
    name := atom(), direction := input | output, target := midiio:target(), atom() => term()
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
    finder :: midiio_device_finder:finder(),
    %% The value is `flushing' when a disconnected port has been closed, but its last messages may
    %% still be in the mailbox. The subscribers get `disconnected' only after those.
    port = disconnected :: reference() | flushing | disconnected,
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
    {Name, Finder} = check_spec(Spec),
    Shutdown =
        case midiio_device_finder:linger(Finder) of
            infinity -> infinity;
            Linger -> Linger + ?SHUTDOWN_MARGIN_MS
        end,
    #{id => Name, start => {?MODULE, start_link, [Spec]}, shutdown => Shutdown}.

?DOC("Starts a supervised port that is linked to the caller. It also starts the midiio application,
through which other nodes subscribe.

It needs a `name`, which is an atom, a `direction`, which is `input` or `output`, and a `target`. It
also takes the options of `midiio:open_input/2` or `midiio:open_output/2`, except that a supervised
input is always active.

```erlang
{ok, _} = midiio_port:start_link(#{name => synth, direction => output, target => \"Synth\"}),
ok = midiio:send(synth, start).
```").
-spec start_link(spec()) -> gen_server:start_ret().
start_link(Spec) ->
    {Name, Finder} = check_spec(Spec),
    State = #state{name = Name, finder = Finder},
    case midiio_subscriptions:ensure_started() of
        ok -> gen_server:start_link({local, Name}, ?MODULE, State, []);
        {error, _} = Error -> Error
    end.

check_spec(#{direction := input, active := Active} = Spec) when Active =/= true ->
    midiio_error:badarg(Spec, <<"a supervised input is always active">>);
check_spec(#{name := Name, direction := Direction, target := Target} = Spec) when
    is_atom(Name), Name =/= undefined, (Direction =:= input orelse Direction =:= output)
->
    Options = add_active_count(Direction, maps:without([name, direction, target], Spec)),
    {Name, midiio_device_finder:new(Name, Direction, Target, Options)};
check_spec(Other) ->
    midiio_error:badarg(
        Other,
        <<"a supervised port needs a name (an atom), a direction (input or output) and a target">>
    ).

add_active_count(input, Options) -> Options#{active => ?ACTIVE_COUNT};
add_active_count(output, Options) -> Options.

%%% Callbacks

?DOC(false).
-spec init(#state{}) -> {ok, #state{}}.
init(#state{finder = Finder} = Initial) ->
    process_flag(trap_exit, true),
    case connect(Initial#state{finder = midiio_device_finder:start(Finder)}) of
        {ok, State} ->
            {ok, State};
        {{error, Reason}, State} ->
            Why = midiio:format_error(Reason),
            log(warning, waiting, State, "is waiting for its device: ~ts", [Why]),
            {ok, State}
    end.

?DOC(false).
-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, {error, unknown_call}, #state{}}.
handle_call(_, _, State) -> {reply, {error, unknown_call}, State}.

?DOC(false).
-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast(_, State) -> {noreply, State}.

?DOC(false).
-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info(Message, State) -> {noreply, handle_message(Message, State)}.

?DOC(false).
-spec terminate(term(), #state{}) -> ok.
terminate(Reason, #state{name = Name, finder = Finder} = State) ->
    %% Stopping the finder removes its claim, the record of which device this port uses. After a
    %% crash the claim is kept, so that the restarted port returns to the same device.
    case is_orderly_exit(Reason) of
        true -> midiio_device_finder:stop(Finder);
        false -> ok
    end,
    #state{forwarders = Forwarders, mailboxes = Mailboxes} = publish_pending(close_port(State)),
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
    State = State0#state{finder = midiio_device_finder:disconnected(Finder)},
    %% If the port's queue is empty, this call closes the port and sends us `{left, Port}', which
    %% follows the port's last message. Otherwise it sends us `disconnected' again, so we retry.
    case midiio_owner:close_when_read(Port) of
        closed -> State#state{port = flushing};
        later -> State
    end;
handle_message({Tag, _, Content}, State) when Tag =:= midi_event; Tag =:= midi_sysex ->
    publish({Tag, State#state.name, Content}, State);
handle_message({left, _}, #state{name = Name, port = flushing, finder = Finder} = State) ->
    log(warning, disconnected, State, "has lost its device", []),
    Disconnected = State#state{port = disconnected, finder = midiio_device_finder:release(Finder)},
    reconnect(publish({midi_event, Name, disconnected}, Disconnected));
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
handle_message({'EXIT', Pid, _}, #state{forwarders = Forwarders} = State) ->
    State#state{forwarders = midiio_forwarder:remove(Pid, Forwarders)};
handle_message(_, State) ->
    State.

%%% Connecting

%% Tries once to open the device, and starts the retry timer if that fails.
connect(#state{name = Name, retry = Retry} = State) ->
    cancel_retry(Retry),
    case midiio_device_finder:open(State#state.finder) of
        {{ok, Port}, Finder} ->
            DeviceName = unicode:characters_to_list(maps:get(name, midiio:info(Port))),
            log(notice, connected, State, "is connected to ~ts", [io_lib:write_string(DeviceName)]),
            Connected = State#state{finder = Finder, port = Port, retry = none},
            {ok, publish({midi_event, Name, connected}, Connected)};
        {{error, _} = Error, Finder} ->
            Delay = next_retry_delay(Retry),
            Timer = erlang:start_timer(Delay, self(), retry),
            {Error, State#state{finder = Finder, retry = {Timer, Delay}}}
    end.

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

%%% Stopping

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

%% Publishes the data and the reports of drops that are in this process's mailbox.
publish_pending(State) ->
    receive
        Message when ?IS_DATA(Message) ->
            publish_pending(handle_message(Message, State));
        {midi_sysex, _, _} = Message ->
            publish_pending(handle_message(Message, State));
        {midi_event, _, {dropped, _, _}} = Message ->
            publish_pending(handle_message(Message, State))
    after 0 -> State
    end.

log(Level, Event, #state{name = Name}, Format, Arguments) ->
    ?LOG_EVENT(Level, Event, #{port => Name}, "port ~tp " ++ Format, [Name | Arguments]).
