%% The rows that need the sequencer, against bare alsa-lib, midir and RtMidi.
-module(bench_alsa).

-export([main/0, start/1, ask/2, id/1]).

-import(bench_table, [rounds/2, row/4, percentile/2, timed/1]).
-import(bench_ports, [note/0, repeat/2]).

%% Fewer than the sink's pool has room for.
-define(BATCH, 900).
-define(ROUNDS, 201).
-define(SAMPLES, 500).
%% Samples in a row. Taken singly in turns, each would depend on which ran before it.
-define(RUN, 50).
-define(BURST, 20000).

-spec main() -> ok.
main() ->
    ok = bench_least:start(),
    ok = bench_rustler:start(),
    Writer = start("alsa_write"),
    sending(Writer),
    unheard(Writer),
    Libraries = [start("midir_baseline"), start("rtmidi")],
    bench_ports:with_pair(alsa, #{}, fun(In, Out) ->
        _ = latency(Out, bench_rustler:open(id(In)), Libraries),
        throughput(Out, Libraries)
    end),
    bench_scaling:idle(alsa).

sending(Baseline) ->
    {ok, Out} = midiio:open_output("bench sink", #{backend => alsa}),
    {ok, Virtual} = midiio:open_output({virtual, "bench source"}, #{backend => alsa}),
    "" = os:cmd(io_lib:format("aconnect ~s ~s", [id(Virtual), id(Out)])),
    Least = bench_rustler:open(id(Out)),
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
    Rounds = rounds(?ROUNDS, fun() ->
        #{
            one => Ours(fun() -> repeat(?BATCH, fun() -> ok = midiio:send(Out, Note) end) end),
            virtual => Ours(fun() ->
                repeat(?BATCH, fun() -> ok = midiio:send(Virtual, Note) end) end),
            least => Ours(fun() ->
                repeat(?BATCH, fun() -> true = bench_rustler:send(Least, Note) end) end),
            many => Ours(fun() -> ok = midiio:send_many(Out, Notes) end),
            bare => FromC("write "),
            floor => FromC("batch ")
        }
    end),
    Row = fun(Key, Base, Name) ->
        row(Name, ns, none, [{Time, Bare} || #{Key := Time, Base := Bare} <- Rounds])
    end,
    Row(one, bare, "send/2 to a program, to one write from C"),
    Row(virtual, bare, "send/2 from a virtual output, to the same"),
    Row(least, bare, "their floor: the least Rustler NIF, to the same"),
    Row(many, floor, "send_many/2, for each message, to batched writes from C"),
    lists:foreach(fun midiio:close/1, [Virtual, Out]).

-spec id(reference()) -> binary().
id(Port) -> maps:get(id, midiio:info(Port)).

unheard(Baseline) ->
    {ok, Out} = midiio:open_output({virtual, "bench source"}, #{backend => alsa}),
    {[0], Note, Least} = {ask(Baseline, "to nobody"), note(), bench_rustler:open(nil)},
    Each = fun(Send) -> timed(fun() -> repeat(?BATCH, Send) end) / ?BATCH end,
    Rounds = rounds(?ROUNDS, fun() ->
        {
            Each(fun() -> ok = midiio:send(Out, Note) end),
            Each(fun() -> true = bench_rustler:send(Least, Note) end),
            hd(ask(Baseline, ["write ", integer_to_list(?BATCH)]))
        }
    end),
    Name = "send/2 with no listener, to one write from C",
    row(Name, ns, none, [{Ours, Bare} || {Ours, _, Bare} <- Rounds]),
    Floors = [{Floor, Bare} || {_, Floor, Bare} <- Rounds],
    row("its floor: the least Rustler NIF, to the same", ns, none, Floors),
    midiio:close(Out).

latency(Out, Bare, Libraries) ->
    Sample = fun(Send) ->
        timer:sleep(1),
        timed(fun() -> {Send(note()), bench_ports:receive_notes(1)} end)
    end,
    Floor = bench_rustler:open(bench_rustler:listen()),
    Sends = [
        {ours, fun(Note) -> midiio:send(Out, Note) end},
        {input, fun(Note) -> bench_rustler:send(Bare, Note) end},
        {floor, fun(Note) -> bench_rustler:send(Floor, Note) end},
        {least, fun bench_least:send/1}
    ],
    Rounds = rounds(9, fun() ->
        Times = [
            {Key, Sample(Send)}
         || _ <- lists:seq(1, ?SAMPLES div ?RUN), {Key, Send} <- Sends, _ <- lists:seq(1, ?RUN)
        ],
        Theirs = [ask(Library, ["latency ", integer_to_list(?SAMPLES)]) || Library <- Libraries],
        Series = [{Key, [proplists:get_all_values(Key, Times)]} || {Key, _} <- Sends],
        maps:from_list([{libraries, Theirs} | Series])
    end),
    Best = fun(Percent, Series) -> lists:min([percentile(Percent, Times) || Times <- Series]) end,
    [
        row(io_lib:format(Name, [Percent]), ns, none, [
            {Best(Percent, Times), Best(Percent, Base)}
                || #{Key := Times, Baseline := Base} <- Rounds
        ])
     || Percent <- [50, 99],
        {Key, Baseline, Name} <- [
            {ours, least, "send to receive on alsa, p~B, to the least NIF"},
            {floor, least, "its floor: the least Rustler NIF, p~B, to the same"},
            {input, least, "our input after the least Rustler NIF's send, p~B, to the same"},
            {ours, libraries, "send to receive on alsa, p~B, to the faster library"},
            {least, libraries, "its floor: the least NIF, p~B, to the faster library"}
        ]
    ].

throughput(Out, Libraries) ->
    Pairs = rounds(5, fun() ->
        Ours = 1.0e9 / bench_ports:burst(?BURST, fun() -> ok = midiio:send(Out, note()) end),
        {Ours, lists:max([lossless_rate(Library, round(Ours * 4)) || Library <- Libraries])}
    end),
    row("lossless messages on alsa, to the better library", per_second, none, Pairs).

%% They have no flow control, so the rate is lowered in steps of 30% until nothing is lost.
lossless_rate(Library, Rate) ->
    case ask(Library, io_lib:format("rate ~B ~B", [Rate, ?BURST])) of
        [?BURST, Took] -> ?BURST * 1.0e9 / Took;
        [_, Took] -> lossless_rate(Library, round(0.7 * min(Rate, ?BURST * 1.0e9 / max(Took, 1))))
    end.

-spec start(string()) -> port().
start(Name) ->
    Port = open_port(
        {spawn_executable, filename:absname("_build/baselines/" ++ Name)},
        [{line, 1 bsl 20}, binary, exit_status]
    ),
    <<"ready">> = answer(Port),
    Port.

-spec ask(port(), iodata()) -> [integer()].
ask(Port, Command) ->
    port_command(Port, [Command, $\n]),
    [binary_to_integer(Word) || Word <- string:lexemes(answer(Port), " ")].

answer(Port) ->
    receive
        {Port, {data, {eol, Line}}} -> Line;
        {Port, {exit_status, Status}} -> error({baseline_exited, Status})
    end.
