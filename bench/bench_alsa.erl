%% Benchmarks of the `alsa' backend: the cost of a send, latency and throughput. The baselines are
%% the programs and minimal NIFs in bench/baselines, which use alsa-lib, midir and RtMidi directly.
%% It needs an ALSA sequencer: run `make bench'.
-module(bench_alsa).

-export([main/0, start/1, ask/2, id/1]).

-import(bench_table, [rounds/2, row/4, percentile/2, timed/1]).
-import(bench_ports, [note/0, repeat/2]).

%% A batch must fit in the receiver's kernel pool, because nothing reads it during the measurement.
-define(BATCH, 900).
-define(ROUNDS, 201).
-define(SAMPLES, 500).
%% Each sender takes this many samples in a row. If the senders alternated after every sample, each
%% result would depend on which sender ran before it.
-define(RUN, 50).
-define(BURST, 20000).

-spec main() -> ok.
main() ->
    ok = bench_c_nif:start(),
    ok = bench_rustler:start(),
    Writer = start("alsa_write"),
    sending(Writer),
    sending_with_no_receiver(Writer),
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
    Rustler = bench_rustler:open(id(Out)),
    Drained = fun(Time) ->
        [?BATCH] = ask(Baseline, "drain"),
        Time
    end,
    Ours = fun(Send) ->
        Time = timed(Send),
        %% The measurement is only valid if no message was left in the queue.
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
            rustler => Ours(fun() ->
                repeat(?BATCH, fun() -> true = bench_rustler:send(Rustler, Note) end) end),
            many => Ours(fun() -> ok = midiio:send_many(Out, Notes) end),
            bare => FromC("write "),
            batched => FromC("batch ")
        }
    end),
    Row = fun(Key, Base, Name) ->
        row(Name, ns, none, [{Time, Bare} || #{Key := Time, Base := Bare} <- Rounds])
    end,
    Row(one, bare, "send/2 to a program, vs one write from C"),
    Row(virtual, bare, "send/2 from a virtual output, vs the same"),
    Row(rustler, bare, "the minimal Rustler NIF, vs the same"),
    Row(many, batched, "send_many/2, for each message, vs batched writes from C"),
    lists:foreach(fun midiio:close/1, [Virtual, Out]).

-spec id(reference()) -> binary().
id(Port) -> maps:get(id, midiio:info(Port)).

sending_with_no_receiver(Baseline) ->
    {ok, Out} = midiio:open_output({virtual, "bench source"}, #{backend => alsa}),
    {[0], Note, Rustler} = {ask(Baseline, "to nobody"), note(), bench_rustler:open(nil)},
    Each = fun(Send) -> timed(fun() -> repeat(?BATCH, Send) end) / ?BATCH end,
    Rounds = rounds(?ROUNDS, fun() ->
        {
            Each(fun() -> ok = midiio:send(Out, Note) end),
            Each(fun() -> true = bench_rustler:send(Rustler, Note) end),
            hd(ask(Baseline, ["write ", integer_to_list(?BATCH)]))
        }
    end),
    Name = "send/2 with no receiver, vs one write from C",
    row(Name, ns, none, [{Ours, Bare} || {Ours, _, Bare} <- Rounds]),
    RustlerPairs = [{Time, Bare} || {_, Time, Bare} <- Rounds],
    row("the minimal Rustler NIF, vs the same", ns, none, RustlerPairs),
    midiio:close(Out).

latency(Out, Bare, Libraries) ->
    Sample = fun(Send) ->
        timer:sleep(1),
        timed(fun() -> {Send(note()), bench_ports:receive_notes(1)} end)
    end,
    Rustler = bench_rustler:open(bench_rustler:listen()),
    Sends = [
        {ours, fun(Note) -> midiio:send(Out, Note) end},
        {input, fun(Note) -> bench_rustler:send(Bare, Note) end},
        {rustler, fun(Note) -> bench_rustler:send(Rustler, Note) end},
        {c_nif, fun bench_c_nif:send/1}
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
            {ours, c_nif, "send to receive on alsa, p~B, vs the minimal C NIF"},
            {rustler, c_nif, "the minimal Rustler NIF, p~B, vs the same"},
            {input, c_nif, "the minimal Rustler NIF into midiio's input, p~B, vs the same"},
            {ours, libraries, "send to receive on alsa, p~B, vs the faster library"},
            {c_nif, libraries, "the minimal C NIF, p~B, vs the faster library"}
        ]
    ].

throughput(Out, Libraries) ->
    Pairs = rounds(5, fun() ->
        Ours = 1.0e9 / bench_ports:burst(?BURST, fun() -> ok = midiio:send(Out, note()) end),
        {Ours, lists:max([lossless_rate(Library, round(Ours * 4)) || Library <- Libraries])}
    end),
    row("messages with no loss on alsa, vs the better library", per_second, none, Pairs).

%% The libraries have no flow control, so the rate is lowered in steps of 30% until nothing is lost.
lossless_rate(Library, Rate) ->
    case ask(Library, io_lib:format("rate ~B ~B", [Rate, ?BURST])) of
        [?BURST, Took] -> ?BURST * 1.0e9 / Took;
        [_, Took] -> lossless_rate(Library, round(0.7 * min(Rate, ?BURST * 1.0e9 / max(Took, 1))))
    end.

%% Starts a baseline program, and waits until it is ready.
-spec start(string()) -> port().
start(Name) ->
    Port = open_port(
        {spawn_executable, filename:absname("_build/baselines/" ++ Name)},
        [{line, 1 bsl 20}, binary, exit_status]
    ),
    <<"ready">> = read_line(Port),
    Port.

%% Sends a command to a baseline program, and returns the numbers that it prints.
-spec ask(port(), iodata()) -> [integer()].
ask(Port, Command) ->
    port_command(Port, [Command, $\n]),
    [binary_to_integer(Word) || Word <- string:lexemes(read_line(Port), " ")].

read_line(Port) ->
    receive
        {Port, {data, {eol, Line}}} -> Line;
        {Port, {exit_status, Status}} -> error({baseline_exited, Status})
    end.
