%% @private Looks after this node's subscribers: forgets those that exit, tells them of a split
%% from their port's node, and connects to that node again.
-module(midiio_subscriber_monitor).
-behaviour(gen_server).

-export([start_link/0, subscribe/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-define(RETRY, 500).

-record(state, {
    monitored = #{} :: #{pid() => reference()},
    %% Each node that is away has a process that tries to reach it.
    seekers = #{} :: #{node() => pid()}
}).

-spec start_link() -> gen_server:start_ret().
start_link() -> gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).

%% A cast is enough: a monitor that is restarting reads the table anyway.
-spec subscribe(term(), midiio_subscriptions:bound()) -> ok | {error, term()}.
subscribe(Server, Bound) ->
    case midiio_subscriptions:subscribe(Server, Bound) of
        ok -> gen_server:cast(?MODULE, {subscribed, self()});
        {error, _} = Error -> Error
    end.

-spec init([]) -> {ok, #state{}}.
init([]) ->
    process_flag(trap_exit, true),
    ok = net_kernel:monitor_nodes(true, [{node_type, all}]),
    {ok, seek(lists:foldl(fun watch/2, #state{}, [Pid || {_, Pid} <- midiio_subscriptions:all()]))}.

-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, {error, unknown_call}, #state{}}.
handle_call(_, _, State) -> {reply, {error, unknown_call}, State}.

-spec handle_cast({subscribed, pid()}, #state{}) -> {noreply, #state{}}.
handle_cast({subscribed, Pid}, State) -> {noreply, seek(watch(Pid, State))}.

-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info({'DOWN', _, process, Pid, _}, #state{monitored = Monitored} = State) ->
    midiio_subscriptions:remove(Pid),
    {noreply, State#state{monitored = maps:remove(Pid, Monitored)}};
handle_info({nodedown, Node, _}, #state{seekers = Seekers} = State) ->
    _ = [exit(Seeker, kill) || #{Node := Seeker} <- [Seekers]],
    _ = [Pid ! {midi_event, Name, disconnected} || {Name, Pid} <- subscriptions(Node)],
    {noreply, start_seeker(Node, State)};
handle_info({'EXIT', Seeker, _}, #state{seekers = Seekers} = State) ->
    {noreply, seek(State#state{seekers = maps:filter(fun(_, Pid) -> Pid =/= Seeker end, Seekers)})};
handle_info(_, State) ->
    {noreply, State}.

watch(Pid, #state{monitored = Monitored} = State) when is_map_key(Pid, Monitored) -> State;
watch(Pid, #state{monitored = Monitored} = State) ->
    State#state{monitored = Monitored#{Pid => monitor(process, Pid)}}.

seek(#state{seekers = Seekers} = State) ->
    Wanted = lists:usort([Node || {{_, Node}, _} <- midiio_subscriptions:all()]),
    lists:foldl(fun start_seeker/2, State, Wanted -- (nodes(connected) ++ maps:keys(Seekers))).

start_seeker(Node, #state{seekers = Seekers} = State) ->
    State#state{seekers = Seekers#{Node => spawn_link(fun() -> reach(Node) end)}}.

reach(Node) ->
    timer:sleep(?RETRY),
    case subscriptions(Node) of
        [] ->
            ok;
        Subscriptions ->
            case net_kernel:connect_node(Node) of
                true ->
                    lists:foreach(fun({Name, Pid}) -> greet({Name, Node}, Pid) end, Subscriptions);
                _ -> reach(Node)
            end
    end.

%% A port that is not connected yet will say so itself.
greet({Name, _} = Server, Pid) ->
    _ = midiio_subscriptions:await_known(Server, Pid),
    [Pid ! {midi_event, Name, connected} || midiio_port_client:state(Server) =:= connected].

subscriptions(Node) ->
    [{Name, Pid} || {{Name, Same}, Pid} <- midiio_subscriptions:all(), Same =:= Node].
