%% @private Keeps a process subscribed to one supervised port, on any node, and says when that port
%% can be used. It is a value in the process's state. The process calls `start/2' once, and then
%% offers every message that it receives to `handle_info/2', which returns these events:
%%
%% - `disconnected': the device, the port's process or its node has gone. It comes once for each
%%   outage, and not for one that had begun before `start/2'.
%% - `unsubscribed': the `midiio' application has gone, on either node, while the port had its
%%   device. The port may be fine, but its messages and events are missed from now on.
%% - `connected': the port has its device and the subscription works, after either of the above or
%%   for the first time.
%%
%% The port's own events are not enough. None announces that its process or the application has
%% ended, and those sent while the subscription is broken are lost. So every change is followed by a
%% check, which renews the subscription if need be and asks for the port's state. The asking is done
%% by a short-lived process, because another node may be slow to answer.
%%
%% An event names its port but not the node. A process with monitors of equally named ports on two
%% nodes must offer each message to both. The wrong one then reports a change, and takes it back
%% after its check.
-module(midiio_port_monitor).

-export([start/2, port/1, handle_info/2, confirm_connected/1]).

-export_type([monitor/0, event/0]).

%% The delay before a check doubles from the first value to the second, while checks fail because
%% the application is stopped or the node is away.
-define(MIN_DELAY_MS, 10).
-define(MAX_DELAY_MS, 500).

-type event() :: connected | disconnected | unsubscribed.
%% A registered name. One on this node is kept without the node's name, which changes if
%% distribution is started later.
-type process() :: atom() | {atom(), node()}.

-record(monitor, {
    port :: process(),
    name :: atom(),
    options :: #{max_queue => pos_integer()},
    %% The last event, or the port's state at the start.
    state :: event(),
    watched = #{} :: #{reference() => process()},
    check = none :: none | {timer, reference()} | {probe, pid(), reference()},
    delay = ?MIN_DELAY_MS :: pos_integer()
}).

-opaque monitor() :: #monitor{}.

%% Subscribes the caller, with the options of `midiio:subscribe/2'.
-spec start(midiio:server(), #{max_queue => pos_integer()}) ->
    {ok, monitor()} | {error, midiio:reason()}.
start(Server, Options) ->
    case midiio_port_client:name(Server) of
        {ok, {Name, Node}} when Node =:= node() -> start(Name, Name, Options);
        {ok, {Name, _} = Remote} -> start(Remote, Name, Options);
        {error, _} = Error -> Error
    end.

start(Port, Name, Options) ->
    case midiio:subscribe(Port, Options) of
        {ok, State} ->
            Monitor = #monitor{port = Port, name = Name, options = Options, state = State},
            {ok, watch_port(State, watch(midiio_sup, Monitor))};
        {error, _} = Error ->
            Error
    end.

%% Returns the port's name, which unlike its pid survives a restart.
-spec port(monitor()) -> process().
port(#monitor{port = Port}) -> Port.

%% Returns `unknown' for a message that is not the monitor's, such as MIDI data or a drop event.
-spec handle_info(term(), monitor()) -> {[event()], monitor()} | unknown.
handle_info({midi_event, Name, connected}, #monitor{name = Name} = Monitor) ->
    change_state(connected, schedule_check(watch_port(connected, Monitor)));
handle_info({midi_event, Name, disconnected}, #monitor{name = Name} = Monitor) ->
    change_state(disconnected, schedule_check(Monitor));
handle_info({'DOWN', Ref, process, _, Reason}, #monitor{watched = Watched} = Monitor) when
    is_map_key(Ref, Watched)
->
    {Process, Others} = maps:take(Ref, Watched),
    change_state(
        state_after_exit(Process, Reason, Monitor),
        schedule_check(Monitor#monitor{watched = Others})
    );
handle_info({timeout, Timer, check}, #monitor{check = {timer, Timer}} = Monitor) ->
    {[], check(Monitor#monitor{check = none})};
handle_info({'DOWN', Ref, process, _, Result}, #monitor{check = {probe, _, Ref}} = Monitor) ->
    handle_probe(Result, Monitor#monitor{check = none});
handle_info(_, _) ->
    unknown.

%% Call this when the port's data arrives during an outage, which can be before any check has shown
%% that the outage is over. Otherwise a second outage that follows at once would not be reported.
-spec confirm_connected(monitor()) -> monitor().
confirm_connected(Monitor) ->
    schedule_check(watch_port(connected, Monitor#monitor{state = connected})).

state_after_exit(Port, _, #monitor{port = Port}) -> disconnected;
state_after_exit(_Application, noconnection, _) -> disconnected;
state_after_exit(_Application, _, #monitor{state = disconnected}) -> disconnected;
state_after_exit(_Application, _, _) -> unsubscribed.

change_state(State, #monitor{state = State} = Monitor) -> {[], Monitor};
change_state(State, Monitor) -> {[State], Monitor#monitor{state = State}}.

%%% Watching processes

%% The exit of a port that has no device changes nothing, so such a port is not watched.
watch_port(connected, #monitor{port = Port} = Monitor) ->
    watch(Port, watch_remote_application(Monitor));
watch_port(disconnected, Monitor) ->
    watch_remote_application(Monitor).

watch_remote_application(#monitor{port = {_, Node}} = Monitor) ->
    watch({midiio_sup, Node}, Monitor);
watch_remote_application(Monitor) ->
    Monitor.

watch(Process, #monitor{watched = Watched} = Monitor) ->
    case is_watched(Process, Monitor) of
        true -> Monitor;
        false -> Monitor#monitor{watched = Watched#{monitor(process, Process) => Process}}
    end.

is_watched(Process, #monitor{watched = Watched}) -> lists:member(Process, maps:values(Watched)).

%%% Checking

%% A probe that began before the latest change is abandoned, because its answer may be out of date.
schedule_check(#monitor{check = {probe, Pid, Ref}} = Monitor) ->
    demonitor(Ref, [flush]),
    exit(Pid, kill),
    schedule_check(Monitor#monitor{check = none});
schedule_check(#monitor{check = {timer, _}} = Monitor) ->
    Monitor;
schedule_check(#monitor{check = none, delay = Delay} = Monitor) ->
    Timer = erlang:start_timer(Delay, self(), check),
    Monitor#monitor{check = {timer, Timer}, delay = min(2 * Delay, ?MAX_DELAY_MS)}.

check(#monitor{port = Port} = Monitor) ->
    case is_watched(midiio_sup, Monitor) orelse subscribe_again(Monitor) of
        true ->
            {Pid, Ref} = spawn_monitor(erlang, apply, [fun probe/2, [Port, self()]]),
            watch(midiio_sup, Monitor#monitor{check = {probe, Pid, Ref}});
        false ->
            schedule_check(Monitor)
    end.

%% The application on this node forgets its subscribers when it stops. Subscribing would start it,
%% so this waits until something else has. The one on another node learns of them again by itself.
subscribe_again(#monitor{port = Port, options = Options}) ->
    Limit = maps:get(max_queue, Options, infinity),
    is_pid(whereis(midiio_sup)) andalso midiio_subscriber_monitor:subscribe(Port, Limit) =:= ok.

-spec probe(process(), pid()) -> no_return().
probe(Port, Subscriber) ->
    case knows_subscriber(Port, Subscriber) of
        true -> exit({state, midiio_port_client:state(Port)});
        false -> exit(not_subscribed)
    end.

knows_subscriber({_, Node} = Port, Subscriber) ->
    is_pid(midiio_port_client:remote(Node, {erlang, whereis, [midiio_sup]})) andalso
        midiio_subscriptions:await_membership(Port, Subscriber);
knows_subscriber(_LocalPort, _) ->
    true.

handle_probe({state, State}, Monitor) ->
    change_state(State, watch_port(State, Monitor#monitor{delay = ?MIN_DELAY_MS}));
handle_probe(_Failure, Monitor) ->
    {[], schedule_check(Monitor)}.
