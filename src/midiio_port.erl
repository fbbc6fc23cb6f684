-module(midiio_port).
-behaviour(gen_server).
-include("midiio_public.hrl").

?MODULEDOC("A supervised port. It starts whether or not its device is there, and reconnects whenever
that same device comes back.

Its name, its pid or `{Name, Node}` stands wherever an output does. A local send does not pass
through the process. `midiio:subscribe/1` brings its messages and events.").

-export([child_spec/1, start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-export_type([spec/0]).

-include_lib("kernel/include/logger.hrl").

%% With the options of `midiio:open_input/2' or `midiio:open_output/2'.
-type spec() :: #{
    name := atom(), direction := input | output, target := midiio:target(), atom() => term()
}.

%% Messages in this process's mailbox. The rest wait in the input's own bounded queue.
-define(CREDIT, 256).
%% For what no announcement tells: a device that is busy, or a sound server that is down.
-define(FIRST_RETRY, 100).
-define(LAST_RETRY, 2000).
%% Beyond `linger', for the notes' release and for the driver.
-define(SHUTDOWN_MARGIN, 5000).

-define(IS_DATA(Message),
    ((tuple_size(Message) =:= 2 orelse tuple_size(Message) =:= 4) andalso
        (element(1, Message) =:= midi orelse element(1, Message) =:= ump))
).

-record(state, {
    name :: atom(),
    device :: midiio_device:device(),
    port = away :: reference() | leaving | away,
    retry = none :: {reference(), pos_integer()} | none,
    forwarders = #{} :: midiio_forwarder:forwarders(),
    mailboxes = #{} :: midiio_mailboxes:mailboxes()
}).

?DOC("For a supervisor. It takes what `start_link/1` does, and the child's id is its name.

```erlang
#{id := synth} = midiio_port:child_spec(#{name => synth, direction => output, target => \"Synth\"}).
```").
-spec child_spec(spec()) -> supervisor:child_spec().
child_spec(Spec) ->
    {Name, Device} = check(Spec),
    Shutdown =
        case midiio_device:linger(Device) of
            infinity -> infinity;
            Linger -> Linger + ?SHUTDOWN_MARGIN
        end,
    #{id => Name, start => {?MODULE, start_link, [Spec]}, shutdown => Shutdown}.

?DOC("Starts the port, and the application through which other nodes subscribe. It takes `name`
(an atom), `direction` (`input` or `output`), `target`, and the options of `midiio:open_input/2` or
`midiio:open_output/2`. An input is always active.

```erlang
{ok, _} = midiio_port:start_link(#{name => synth, direction => output, target => \"Synth\"}),
ok = midiio:send(synth, start).
```").
-spec start_link(spec()) -> gen_server:start_ret().
start_link(Spec) ->
    {Name, Device} = check(Spec),
    State = #state{name = Name, device = Device},
    case midiio_subscriptions:ensure_started() of
        ok -> gen_server:start_link({local, Name}, ?MODULE, State, []);
        {error, _} = Error -> Error
    end.

check(#{direction := input, active := Active} = Spec) when Active =/= true ->
    midiio_error:badarg(Spec, <<"a supervised input is always active">>);
check(#{name := Name, direction := Direction, target := Target} = Spec) when
    is_atom(Name), Name =/= undefined, (Direction =:= input orelse Direction =:= output)
->
    Options = maps:without([name, direction, target], Spec),
    Active = maps:from_list([{active, ?CREDIT} || Direction =:= input]),
    {Name, midiio_device:new(Name, Direction, Target, maps:merge(Options, Active))};
check(Other) ->
    midiio_error:badarg(
        Other,
        <<"a supervised port needs a name (an atom), a direction (input or output) and a target">>
    ).

?DOC(false).
-spec init(#state{}) -> {ok, #state{}}.
init(State) ->
    process_flag(trap_exit, true),
    Warn = fun(Reason) ->
        log(warning, State, "is waiting for its device: ~ts", [midiio:format_error(Reason)])
    end,
    {ok, connect(State#state{device = midiio_device:start(State#state.device)}, Warn)}.

?DOC(false).
-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, {error, unknown_call}, #state{}}.
handle_call(_, _, State) -> {reply, {error, unknown_call}, State}.

?DOC(false).
-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast(_, State) -> {noreply, State}.

?DOC(false).
-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info(Message, State) -> {noreply, handle(Message, State)}.

?DOC(false).
-spec terminate(term(), #state{}) -> ok.
terminate(Reason, #state{device = Device} = State) ->
    _ = is_orderly(Reason) andalso midiio_device:forget(Device),
    #state{name = Name, forwarders = Forwarders, mailboxes = Mailboxes} = publish_rest(close(State)),
    midiio_mailboxes:settle(Name, Mailboxes),
    midiio_forwarder:let_finish(Forwarders).

is_orderly({shutdown, _}) -> true;
is_orderly(Reason) -> Reason =:= normal orelse Reason =:= shutdown.

%% The port would close anyway. But a node that is stopping wouldn't wait for an output's note-offs,
%% and closing an input discards the messages in its queue.
close(#state{port = Port} = State) when is_reference(Port) ->
    Emptied =
        case midiio_nif:stop_receiving(Port) of
            ok -> publish_queue(Port, State);
            %% It is an output.
            {error, not_open} -> State
        end,
    ok = midiio_owner:close(Port, abandoned),
    Emptied;
close(State) ->
    State.

%% Nothing arrives any more, so this ends after at most `max_queue' messages.
publish_queue(Port, State) ->
    case midiio:info(Port) of
        #{queued := 0} ->
            State;
        #{} ->
            ok = midiio:setopts(Port, #{active => ?CREDIT}),
            publish_queue(Port, publish_rest(State))
    end.

publish_rest(State) ->
    receive
        Message when ?IS_DATA(Message) -> publish_rest(handle(Message, State));
        {midi_sysex, _, _} = Message -> publish_rest(handle(Message, State));
        {midi_event, _, {dropped, _, _}} = Message -> publish_rest(handle(Message, State))
    after 0 -> State
    end.

handle(Message, #state{name = Name} = State) when ?IS_DATA(Message) ->
    %% All of a burst has come before the audience is looked up, so no new subscriber misses any.
    {Burst, Next} = burst([named(Message, Name)], Name, ?CREDIT),
    lists:foldl(fun handle/2, publish_all(Burst, State), Next);
handle({midi_event, Port, passive}, State) ->
    _ = midiio:setopts(Port, #{active => ?CREDIT}),
    State;
handle({midi_event, Port, disconnected}, #state{port = Port} = Before) ->
    State = Before#state{device = midiio_device:gone(Before#state.device)},
    case midiio_owner:close_when_read(Port) of
        closed -> State#state{port = leaving};
        later -> State
    end;
handle({Tag, _, Content}, State) when Tag =:= midi_event; Tag =:= midi_sysex ->
    publish({Tag, State#state.name, Content}, State);
handle({left, _}, #state{name = Name, port = leaving} = State) ->
    log(warning, State, "has lost its device", []),
    Away = State#state{port = away, device = midiio_device:lost(State#state.device)},
    reconnect(publish({midi_event, Name, disconnected}, Away));
handle({midi_ports, Change, Port}, #state{device = Device} = State) ->
    Informed = State#state{device = midiio_device:changed(Change, Port, Device)},
    case {Change, State#state.port} of
        {added, away} -> reconnect(Informed);
        _ -> Informed
    end;
handle({timeout, Timer, retry}, #state{port = away, retry = {Timer, _}} = State) ->
    reconnect(State);
handle({catch_up, Pid}, #state{name = Name, mailboxes = Mailboxes} = State) ->
    State#state{mailboxes = midiio_mailboxes:catch_up(Pid, Name, Mailboxes)};
handle({'EXIT', Pid, _}, #state{forwarders = Forwarders} = State) ->
    State#state{forwarders = midiio_forwarder:forget(Pid, Forwarders)};
handle(_, State) ->
    State.

burst(Taken, _, 0) ->
    {lists:reverse(Taken), []};
burst(Taken, Name, Room) ->
    receive
        Message when ?IS_DATA(Message) -> burst([named(Message, Name) | Taken], Name, Room - 1);
        {Tag, _, _} = Other when Tag =:= midi_event; Tag =:= midi_sysex ->
            {lists:reverse(Taken), [Other]}
    after 0 -> {lists:reverse(Taken), []}
    end.

named({Tag, _, Content, Time}, Name) -> {Tag, Name, Content, Time};
named(Message, _) -> Message.

reconnect(State) -> connect(State, fun(_) -> ok end).

connect(#state{name = Name, device = Device} = State, OnFailure) ->
    Delay = cancel_retry(State),
    case midiio_device:open(Device) of
        {{ok, Port}, Found} ->
            DeviceName = unicode:characters_to_list(maps:get(name, midiio:info(Port))),
            log(notice, State, "is connected to ~ts", [io_lib:write_string(DeviceName)]),
            Connected = State#state{device = Found, port = Port, retry = none},
            publish({midi_event, Name, connected}, Connected);
        {{error, Reason}, Missing} ->
            OnFailure(Reason),
            State#state{device = Missing, retry = {erlang:start_timer(Delay, self(), retry), Delay}}
    end.

%% Returns the delay of the next one.
cancel_retry(#state{retry = none}) ->
    ?FIRST_RETRY;
cancel_retry(#state{retry = {Timer, Delay}}) ->
    _ = erlang:cancel_timer(Timer),
    min(2 * Delay, ?LAST_RETRY).

publish(Message, State) -> publish_all([Message], State).

publish_all(Messages, #state{name = Name} = State) ->
    Deliver = fun(Subscriber, First) ->
        lists:foldl(fun(Message, Before) ->
            deliver(Subscriber, Message, Before) end, First, Messages)
    end,
    lists:foldl(Deliver, State, midiio_subscriptions:audience(Name)).

deliver({Pid, infinity}, Message, State) ->
    Pid ! Message,
    State;
deliver({Pid, remote}, Message, #state{name = Name, forwarders = Forwarders} = State) ->
    State#state{forwarders = midiio_forwarder:forward(Pid, Name, Message, Forwarders)};
deliver({Pid, Bound}, Message, #state{name = Name, mailboxes = Mailboxes} = State) ->
    State#state{mailboxes = midiio_mailboxes:deliver(Pid, Bound, Name, Message, Mailboxes)}.

log(Level, #state{name = Name}, Format, Arguments) ->
    ?LOG(Level, "midiio: port ~tp " ++ Format, [Name | Arguments], #{midiio_port => Name}).
