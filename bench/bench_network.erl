%% Measures the network backends on loopback: the time from a send to its receipt, and the cost of
%% an idle session. It must run under scripts/with-network, because one peer binds every interface,
%% and because it counts all the datagrams of its network.
-module(bench_network).

-export([main/0]).

-import(bench_table, [rounds/2, row/4, percentile/2]).
-import(bench_ports, [note/0, with_pair/3]).

-define(BACKENDS, [rtpmidi, netmidi2]).
-define(ROUNDS, 7).
%% Notes are sent with a pause of a millisecond or so, which lets every thread fall asleep.
-define(NOTES, 500).
-define(PYMIDI_PORT, "5030").
%% A new session compares clocks more often at first.
-define(SETTLING_MS, 15000).
-define(TIMEOUT, 30000).

-spec main() -> ok.
main() ->
    "yes" = os:getenv("MIDIIO_PRIVATE_NETWORK"),
    latency_rows(),
    lists:foreach(fun idle_rows/1, ?BACKENDS).

latency_rows() ->
    Node = start_peer("node", ["bench/baselines/rtpmidi.js"]),
    Python = start_peer("python3", ["-u", "bench/baselines/pymidi_listener.py", ?PYMIDI_PORT]),
    Rounds = rounds(?ROUNDS, fun() ->
        Others = #{
            gen_udp => udp_times(),
            npm => npm_times(Node),
            pymidi => pymidi_times(Python),
            zmidi => zmidi_times()
        },
        maps:merge(Others, maps:from_list([{It, midiio_times(It)} || It <- ?BACKENDS]))
    end),
    lists:foreach(fun erlang:port_close/1, [Node, Python]),
    Rows = fun(Name, Measured, Baseline, Target) ->
        Pairs = fun(Percent) ->
            [
                {percentile(Percent, Times), percentile(Percent, BaselineTimes)}
             || #{Measured := Times, Baseline := BaselineTimes} <- Rounds
            ]
        end,
        row([Name, ", p50"], ns, Target, Pairs(50)),
        row("the same, p99", ns, none, Pairs(99))
    end,
    Rows("send to receive on rtpmidi, vs gen_udp", rtpmidi, gen_udp, {at_most, 1.5}),
    Rows("send to receive on netmidi2, vs gen_udp", netmidi2, gen_udp, {at_most, 1.5}),
    Rows("npm's rtpmidi to itself, vs gen_udp", npm, gen_udp, none),
    Rows("midiio to pymidi, vs gen_udp", pymidi, gen_udp, none),
    Rows("midiio to zmidi-net, vs gen_udp", zmidi, gen_udp, none),
    Rows("rtpmidi, vs npm's rtpmidi to itself", rtpmidi, npm, {at_most, 1.0}),
    Rows("rtpmidi, vs midiio to pymidi", rtpmidi, pymidi, {at_most, 1.0}).

midiio_times(Backend) ->
    with_pair(Backend, #{}, fun(_, Out) ->
        times(fun() -> ok = midiio:send(Out, note()) end, midi)
    end).

udp_times() ->
    Loopback = {127, 0, 0, 1},
    {ok, In} = gen_udp:open(0, [binary, {ip, Loopback}, {active, true}]),
    {ok, Out} = gen_udp:open(0, [binary, {ip, Loopback}]),
    {ok, UdpPort} = inet:port(In),
    Times = times(fun() -> ok = gen_udp:send(Out, Loopback, UdpPort, note()) end, udp),
    lists:foreach(fun gen_udp:close/1, [In, Out]),
    Times.

%% Another process sends, and the caller receives messages with this tag.
times(Send, Tag) ->
    flush_mailbox(),
    Receiver = self(),
    spawn_link(fun() -> Receiver ! {sent, send_notes(Send)} end),
    Received = [
        receive
            Message when element(1, Message) =:= Tag -> now_ns()
        after ?TIMEOUT -> error({not_received, Tag})
        end
     || _ <- lists:seq(1, ?NOTES)
    ],
    receive
        {sent, Sent} -> differences(Received, Sent)
    end.

%% The ports of earlier rounds have left events there, and the releases of their notes.
flush_mailbox() ->
    receive
        _ -> flush_mailbox()
    after 0 -> ok
    end.

%% Returns the time at which each send began.
send_notes(Send) ->
    [
        begin
            timer:sleep(1),
            Start = now_ns(),
            Send(),
            Start
        end
     || _ <- lists:seq(1, ?NOTES)
    ].

%% Crashes if a stray message was counted, so that this can never improve a figure.
differences(Received, Sent) ->
    lists:zipwith(fun(End, Start) when End > Start -> End - Start end, Received, Sent).

%% This clock is the same in every program on the machine.
now_ns() -> os:system_time(nanosecond).

%% Both ends share one thread there, which saves it the wake-up that the other rows include.
npm_times(Node) ->
    true = port_command(Node, [integer_to_list(?NOTES), $\n]),
    read_numbers(Node).

%% pymidi can only listen, so midiio sends to it. It drops most packets that have a journal.
pymidi_times(Python) ->
    Options = #{backend => rtpmidi, journal => false},
    {ok, Out} = midiio:open_output("127.0.0.1:" ?PYMIDI_PORT, Options),
    Sent = send_notes(fun() -> ok = midiio:send(Out, note()) end),
    ok = midiio:drain(Out, ?TIMEOUT),
    true = port_command(Python, [integer_to_list(?NOTES), $\n]),
    Received = read_numbers(Python),
    ok = midiio:close(Out),
    differences(Received, Sent).

%% The peer timestamps each note in the thread that reads its socket, so no scheduler has to wake.
zmidi_times() ->
    Zmidi = start_program("zmidi_peer", ["listen"]),
    <<"ready ", UdpPort/binary>> = read_line(Zmidi),
    {ok, Out} = midiio:open_output(<<"127.0.0.1:", UdpPort/binary>>, #{backend => netmidi2}),
    <<"joined">> = read_line(Zmidi),
    Sent = send_notes(fun() -> ok = midiio:send(Out, note()) end),
    Received = [read_arrival_time(Zmidi) || _ <- Sent],
    ok = midiio:close(Out),
    true = port_close(Zmidi),
    differences(Received, Sent).

read_arrival_time(Zmidi) ->
    [_Packet, Time] = string:split(read_line(Zmidi), " "),
    binary_to_integer(Time).

start_peer(Program, Arguments) -> await_ready(start_program(Program, Arguments)).

start_program(Program, Arguments) ->
    Options = [{args, Arguments}, {line, 1 bsl 20}, binary],
    open_port({spawn_executable, os:find_executable(Program)}, Options).

%% npm's rtpmidi logs a remark as it is loaded.
await_ready(Peer) ->
    case read_line(Peer) of
        <<"ready">> -> Peer;
        _ -> await_ready(Peer)
    end.

read_numbers(Peer) -> [binary_to_integer(It) || It <- string:lexemes(read_line(Peer), " ")].

read_line(Peer) ->
    receive
        {Peer, {data, {eol, Line}}} -> Line
    after ?TIMEOUT -> error(no_output)
    end.

%% Both ends of the session are in this VM, so the figures are their sum.
idle_rows(Backend) ->
    with_pair(Backend, #{}, fun(_, _) ->
        timer:sleep(?SETTLING_MS),
        {Datagrams, Cpu} = {datagrams_sent(), bench_ports:library_cpu_ns()},
        timer:sleep(timer:minutes(1)),
        Name = ["an idle session on ", atom_to_list(Backend), ", both ends, "],
        Count = integer_to_list(datagrams_sent() - Datagrams),
        bench_table:figure([Name, "CPU time a minute"], ns, [bench_ports:library_cpu_ns() - Cpu]),
        bench_table:fact([Name, "datagrams a minute"], Count, "")
    end).

datagrams_sent() ->
    {ok, Text} = file:read_file("/proc/net/snmp"),
    [Names, Values] =
        [string:lexemes(Line, " ") || <<"Udp: ", Line/binary>> <- string:lexemes(Text, "\n")],
    binary_to_integer(proplists:get_value(<<"OutDatagrams">>, lists:zip(Names, Values))).
