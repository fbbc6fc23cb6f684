%% @private Ports as people name them on the command line.
-module(midiio_cli_ports).

-export([set_line/1, options/1, list/1, unnamed/1, target/2, has_address/2, open/3, name/1,
    unless_interrupted/3]).

-import(midiio_cli_terminal, [ok/1, fail/2]).

%% Options for every port that the command opens.
-spec set_line(map()) -> ok.
set_line(Options) -> persistent_term:put(?MODULE, Options).

-spec options(map()) -> map().
options(Options) -> maps:merge(persistent_term:get(?MODULE), Options).

%% The ports for a command that names none. A serial line may lead to anything, and even opening
%% one restarts some boards.
-spec unnamed(input | output) -> [midiio:port_info()].
unnamed(Direction) -> [Port || #{backend := Backend} = Port <- list(Direction), Backend =/= serial].

-spec list(input | output) -> [midiio:port_info()].
list(input) -> ok(midiio:inputs());
list(output) -> ok(midiio:outputs()).

%% An id comes first, then a name in full, then an address, then a part of a name.
-spec target(input | output, string()) -> midiio:target().
target(Direction, Word) ->
    Ports = list(Direction),
    IsName = fun(#{name := Name}) ->
        lists:any(fun(Whole) -> string:equal(Whole, Word) end, [Name | tl(string:split(Name, ":"))])
    end,
    ById = [Port || #{id := Id} = Port <- Ports, string:equal(Id, Word)],
    ByAddress = [Port || not lists:any(IsName, Ports), Port <- Ports, has_address(Word, Port)],
    case {ById, ByAddress} of
        {[Port | _], _} -> Port;
        {[], [Port]} -> Port;
        _ -> Word
    end.

%% As in alsa-utils: a client's number, or its number or name and a port's number.
-spec has_address(string(), midiio:port_info()) -> boolean().
has_address(Word, #{id := Id, name := Name}) ->
    case re:run(Id, "^([0-9]+):([0-9]+)$", [{capture, all_but_first, list}]) of
        {match, [Client, Number]} ->
            {Client, Number} =:= {Word, "0"} orelse
                string:equal([hd(string:split(Name, ":")), ":", Number], Word, true);
        nomatch ->
            false
    end.

-spec open(input | output, string(), map()) -> reference().
open(Direction, Word, Options) ->
    Target = target(Direction, Word),
    case midiio_owner:open(Direction, Target, options(Options), #{}) of
        {ok, Port} -> Port;
        {error, Reason} ->
            fail("~ts: ~ts", [Word, midiio:format_error(Reason, {Direction, Target, Options})])
    end.

-spec name(reference() | atom()) -> binary().
name(Port) -> maps:get(name, midiio:info(Port)).

%% Runs `Work', and calls `Tick' now and then. Ctrl-C ends it, and leaves no note hanging on `Out'.
-spec unless_interrupted(reference(), fun(() -> Result), fun(() -> term())) -> Result.
unless_interrupted(Out, Work, Tick) ->
    Main = self(),
    Worker = spawn_link(fun() -> Main ! {self(), Work()} end),
    await(Worker, Out, Tick).

await(Worker, Out, Tick) ->
    receive
        {Worker, Result} ->
            Result;
        {'EXIT', Worker, Reason} ->
            exit(Reason);
        interrupt ->
            exit(Worker, kill),
            midiio_owner:close(Out, abandoned),
            midiio_cli_terminal:note("midiio: interrupted", []),
            midiio_cli_terminal:interrupted()
    after 100 ->
        _ = Tick(),
        await(Worker, Out, Tick)
    end.
