%% Stands between one caller and a listener on loopback, so that a test can see and drop the
%% caller's datagrams. It forwards two neighbouring ports, as RTP-MIDI needs, and exits with the
%% process that started it.
-module(midiio_udp_proxy).

-export([start/2, drop/3, stop_dropping/1, take_datagrams/1, open_sockets/1]).

-define(LOCALHOST, {127, 0, 0, 1}).
-define(MAX_BIND_ATTEMPTS, 64).

%% Returns the proxy, and the address that a caller invites. The listener sees `SourceIp'.
start(ListenerPort, SourceIp) ->
    Test = self(),
    Proxy = spawn_link(fun() -> init(Test, ListenerPort, SourceIp) end),
    receive
        {Proxy, Address} -> {Proxy, Address}
    end.

%% Drops the next `Count' of the caller's datagrams that match. `Match' is a predicate, or bytes
%% that the datagram must contain. `Count' may be `infinity'.
drop(Proxy, Bytes, Count) when is_binary(Bytes) ->
    drop(Proxy, fun(Datagram) -> binary:match(Datagram, Bytes) =/= nomatch end, Count);
drop(Proxy, Match, Count) ->
    call(Proxy, {drop, Match, Count}).

stop_dropping(Proxy) -> drop(Proxy, fun(_) -> false end, 0).

%% Returns the datagrams that the caller has sent since the last call, even if they were dropped.
take_datagrams(Proxy) -> call(Proxy, take_datagrams).

%% Opens passive sockets on a free port and on the next one. Returns the first port and the sockets.
open_sockets(Ip) -> open_sockets(Ip, ?MAX_BIND_ATTEMPTS).

open_sockets(Ip, Attempts) when Attempts > 0 ->
    Options = [binary, {ip, Ip}, {active, false}, {recbuf, 1 bsl 20}, {buffer, 1 bsl 16}],
    {ok, Control} = gen_udp:open(0, Options),
    {ok, Port} = inet:port(Control),
    case Port < 65535 andalso gen_udp:open(Port + 1, Options) of
        {ok, Data} ->
            {Port, [Control, Data]};
        _ ->
            ok = gen_udp:close(Control),
            open_sockets(Ip, Attempts - 1)
    end.

call(Proxy, Request) ->
    Proxy ! {call, self(), Request},
    receive
        {Proxy, Reply} -> Reply
    end.

init(Test, ListenerPort, SourceIp) ->
    _ = monitor(process, Test),
    {Port, Fronts} = open_sockets(?LOCALHOST),
    {_, Backs} = open_sockets(SourceIp),
    lists:foreach(fun(Socket) -> ok = inet:setopts(Socket, [{active, true}]) end, Fronts ++ Backs),
    Test ! {self(), midiio_network_test:address(Port)},
    Routes = lists:zip3(Fronts, Backs, [ListenerPort, ListenerPort + 1]),
    loop(#{routes => Routes, caller_ports => #{}, drop => {fun(_) -> false end, 0}, seen => []}).

loop(#{routes := Routes, caller_ports := CallerPorts, seen := Seen} = State) ->
    receive
        {udp, Socket, _, From, Datagram} ->
            case lists:keyfind(Socket, 1, Routes) of
                {_, Back, To} ->
                    Noted = State#{
                        caller_ports := CallerPorts#{Back => From}, seen := [Datagram | Seen]
                    },
                    loop(forward_or_drop(Back, To, Datagram, Noted));
                false ->
                    {Front, _, _} = lists:keyfind(Socket, 2, Routes),
                    ok = gen_udp:send(Front, ?LOCALHOST, maps:get(Socket, CallerPorts), Datagram),
                    loop(State)
            end;
        {call, Test, {drop, Match, Count}} ->
            Test ! {self(), ok},
            loop(State#{drop := {Match, Count}});
        {call, Test, take_datagrams} ->
            Test ! {self(), lists:reverse(Seen)},
            loop(State#{seen := []});
        {'DOWN', _, process, _, _} ->
            ok
    end.

forward_or_drop(Socket, To, Datagram, #{drop := {Match, Count}} = State) ->
    case Count =/= 0 andalso Match(Datagram) of
        true when Count =:= infinity ->
            State;
        true ->
            State#{drop := {Match, Count - 1}};
        false ->
            ok = gen_udp:send(Socket, ?LOCALHOST, To, Datagram),
            State
    end.
