%% The rows that need the sequencer, against bare alsa-lib, midir and RtMidi.
-module(bench_alsa).

-export([main/0]).

-import(bench_table, [rounds/2, row/4, percentile/2, timed/1]).
-import(bench_ports, [note/0, repeat/2]).

%% Fewer than the sink's pool has room for.
-define(BATCH, 900).
-define(SAMPLES, 500).
-define(BURST, 20000).

-spec main() -> ok.
main() ->
    sending(start("alsa_write")),
    Libraries = [start("midir_baseline"), start("rtmidi")],
    bench_ports:with_pair(alsa, #{}, fun(_, Out) ->
        latency(Out, Libraries),
        throughput(Out, Libraries)
    end),
    bench_scaling:idle(alsa).

sending(Baseline) ->
    {ok, Out} = midiio:open_output("bench sink", #{backend => alsa}),
    Drained = fun(Time) ->
        [?BATCH] = ask(Baseline, "drain"),
        Time
    end,
    Ours = fun(Send) ->
        Time = timed(Send),
        %% No part of the work was left for later.
        #{queued := 0} = midiio:info(Out),
        Drained(Time / ?BATCH)
    end,
    {Note, Notes} = {note(), lists:duplicate(?BATCH, note())},
    FromC = fun(Command) -> Drained(hd(ask(Baseline, [Command, integer_to_list(?BATCH)]))) end,
    Rounds = rounds(51, fun() ->
        #{
            one => Ours(fun() -> repeat(?BATCH, fun() -> ok = midiio:send(Out, Note) end) end),
            many => Ours(fun() -> ok = midiio:send_many(Out, Notes) end),
            bare => FromC("write "),
            floor => FromC("batch ")
        }
    end),
    Row = fun(Key, Name, Target) ->
        row(Name, ns, Target, [{Time, Bare} || #{Key := Time, bare := Bare} <- Rounds])
    end,
    Row(one, "send/2 on alsa, to one write from C", {at_most, 2}),
    Row(many, "send_many/2 on alsa, for each message, to the same", {at_most, 0.5}),
    Row(floor, "its floor: batched writes from C, to the same", none),
    midiio:close(Out).

latency(Out, Libraries) ->
    Sample = fun() ->
        timer:sleep(1),
        timed(fun() -> {midiio:send(Out, note()), bench_ports:receive_notes(1)} end)
    end,
    Rounds = rounds(9, fun() ->
        {
            [Sample() || _ <- lists:seq(1, ?SAMPLES)],
            [ask(Library, ["latency ", integer_to_list(?SAMPLES)]) || Library <- Libraries]
        }
    end),
    lists:foreach(
        fun(Percent) ->
            Pairs = [
                {percentile(Percent, Ours), lists:min([percentile(Percent, S) || S <- Theirs])}
             || {Ours, Theirs} <- Rounds
            ],
            row(
                io_lib:format("send to receive on alsa, p~B, to the faster library", [Percent]),
                ns,
                {at_most, 1.25},
                Pairs
            )
        end,
        [50, 99]
    ).

throughput(Out, Libraries) ->
    Pairs = rounds(5, fun() ->
        Ours = 1.0e9 / bench_ports:burst(?BURST, fun() -> ok = midiio:send(Out, note()) end),
        {Ours, lists:max([lossless_rate(Library, round(Ours * 4)) || Library <- Libraries])}
    end),
    row("lossless messages on alsa, to the better library", per_second, {at_least, 1}, Pairs).

%% They have no flow control, so the rate is lowered in steps of 30% until nothing is lost.
lossless_rate(Library, Rate) ->
    case ask(Library, io_lib:format("rate ~B ~B", [Rate, ?BURST])) of
        [?BURST, Took] -> ?BURST * 1.0e9 / Took;
        [_, Took] -> lossless_rate(Library, round(0.7 * min(Rate, ?BURST * 1.0e9 / max(Took, 1))))
    end.

start(Name) ->
    Port = open_port(
        {spawn_executable, filename:absname("_build/baselines/" ++ Name)},
        [{line, 1 bsl 20}, binary, exit_status]
    ),
    <<"ready">> = answer(Port),
    Port.

ask(Port, Command) ->
    port_command(Port, [Command, $\n]),
    [binary_to_integer(Word) || Word <- string:lexemes(answer(Port), " ")].

answer(Port) ->
    receive
        {Port, {data, {eol, Line}}} -> Line;
        {Port, {exit_status, Status}} -> error({baseline_exited, Status})
    end.
