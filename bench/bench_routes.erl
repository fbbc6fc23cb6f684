%% The other ways to a port, each against the plain one, on loopback; and reading a song.
-module(bench_routes).

-export([main/0]).

-import(bench_table, [rounds/2, row/4, timed/1]).
-import(bench_ports, [note/0, burst/2, with_pair/3]).

-define(BURST, 100000).

-spec main() -> ok.
main() ->
    logger:set_module_level(midiio_port, none),
    with_pair(loopback, #{}, fun(In, Out) ->
        {Note, Term} = {note(), {note_on, 0, 60, 100}},
        Plain = fun() -> burst(?BURST, fun() -> ok = midiio:send(Out, Note) end) end,
        Row = fun(Name, Limit, Route) ->
            row(Name, ns, {at_most, Limit}, rounds(21, fun() -> {Route(), Plain()} end))
        end,
        Via =
            fun(Port) -> fun() -> burst(?BURST, fun() -> ok = midiio:send(Port, Note) end) end end,
        {ok, Track} = midiio:open_track(Out),
        Row("a send on a track, to one on its output", 1.15, Via(Track)),
        Served = serve(synth, output, midiio:info(In)),
        Row("a send by a supervised name, to one on a plain port", 1.2, Via(synth)),
        Row("terms in and out, to bytes", 1.3, fun() ->
            ok = midiio:setopts(In, #{decode => true}),
            Time = burst(?BURST, fun() -> ok = midiio:send(Out, Term) end),
            ok = midiio:setopts(In, #{decode => false}),
            Time
        end),
        Keys = serve(keys, input, {virtual, "bench keys"}),
        ok = midiio:subscribe(keys),
        {ok, ToKeys} = midiio:open_output(midiio:info(keys)),
        Row("delivery to a local subscriber, to an owner", 1.5, Via(ToKeys)),
        midiio:close(ToKeys),
        lists:foreach(fun gen_server:stop/1, [Served, Keys])
    end),
    song().

serve(Name, Direction, Target) ->
    Room = maps:from_list([{max_queue, ?BURST} || Direction =:= input]),
    Spec = Room#{name => Name, direction => Direction, target => Target, backend => loopback},
    {ok, Server} = midiio_port:start_link(Spec),
    Server.

song() ->
    Path = "_build/baselines/million.mid",
    Track = [{N * 3, {note_on, N rem 16, N rem 128, N rem 2 * 99}} || N <- lists:seq(1, 62500)],
    ok = midiio_file:write(Path,
        #{format => 1, division => 96, tracks => lists:duplicate(16, Track)}),
    Script =
        "import mido, time; start = time.monotonic_ns(); mido.MidiFile('~s');"
        " print(time.monotonic_ns() - start)",
    Mido = "/usr/bin/python3 -c \"" ++ io_lib:format(Script, [Path]) ++ "\"",
    Pairs = rounds(3, fun() ->
        {Theirs, "\n"} = string:to_integer(os:cmd(Mido)),
        {1.0e15 / timed(fun() -> {ok, _} = midiio_file:read(Path) end), 1.0e15 / Theirs}
    end),
    row("events read from a song of 1,000,000, to mido", per_second, {at_least, 10}, Pairs).
