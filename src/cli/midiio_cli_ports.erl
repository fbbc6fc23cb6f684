%% @private Ports as people name them on the command line.
-module(midiio_cli_ports).

-export([list/1, target/2, open/3, name/1, unless_interrupted/3]).

-import(midiio_cli_terminal, [ok/1, ok/2]).

%% As a shell reports a command that Ctrl-C ended.
-define(INTERRUPTED, 130).

-spec list(input | output) -> [midiio:port_info()].
list(input) -> ok(midiio:inputs());
list(output) -> ok(midiio:outputs()).

%% An id comes before a name.
-spec target(input | output, string()) -> midiio:target().
target(Direction, Word) ->
    case [Port || #{id := Id} = Port <- list(Direction), string:equal(Id, Word)] of
        [Port | _] -> Port;
        [] -> Word
    end.

-spec open(input | output, string(), map()) -> reference().
open(input, Word, Options) -> ok(midiio:open_input(target(input, Word), Options), Word);
open(output, Word, Options) -> ok(midiio:open_output(target(output, Word), Options), Word).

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
            throw({stop, ?INTERRUPTED})
    after 100 ->
        _ = Tick(),
        await(Worker, Out, Tick)
    end.
