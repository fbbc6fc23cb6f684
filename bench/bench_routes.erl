%% Measures what tracks, supervised ports, terms and subscriptions each cost, compared with sending
%% bytes through a plain port on `loopback'.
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
        Row("a send on a track, vs one on its output", 1.15, Via(Track)),
        Synth = start_supervised(synth, output, midiio:info(In)),
        Row("a send to a supervised port, vs one to a plain port", 1.2, Via(synth)),
        Row("terms in and out, vs bytes", 1.3, fun() ->
            ok = midiio:setopts(In, #{decode => true}),
            Time = burst(?BURST, fun() -> ok = midiio:send(Out, Term) end),
            ok = midiio:setopts(In, #{decode => false}),
            Time
        end),
        Keys = start_supervised(keys, input, {virtual, "bench keys"}),
        ok = midiio:subscribe(keys),
        {ok, ToKeys} = midiio:open_output(midiio:info(keys)),
        Row("delivery to a local subscriber, vs an owner", 1.5, Via(ToKeys)),
        midiio:close(ToKeys),
        lists:foreach(fun gen_server:stop/1, [Synth, Keys])
    end).

start_supervised(Name, Direction, Target) ->
    Common = #{name => Name, direction => Direction, target => Target, backend => loopback},
    Spec =
        case Direction of
            input -> Common#{max_queue => ?BURST};
            output -> Common
        end,
    {ok, Server} = midiio_port:start_link(Spec),
    Server.
