%% @private The command-line tool's standard streams, signals and exit statuses.
%%
%% Results go to the standard output, and everything else to the standard error. All text passes
%% through `midiio_cli_text:escape/1', so an argument of `~ts' may be any bytes from a file or a
%% device. A function that ends the program throws `{stop, Status}', which `midiio_cli:main/0'
%% catches, so it must be called in the main process.
%%
%% This module also replaces OTP's signal handler. Every signal that the VM handles reaches the main
%% process as the message `interrupt'. The VM can't catch SIGINT, so `bin/midiio' forwards it: as
%% SIGUSR2 if there is a controlling terminal, and otherwise as SIGTERM.
-module(midiio_cli_terminal).
-behaviour(gen_event).

-export([start/0, print/2, flush/0, json/1, inform/2, progress/3, status/2, read_input/0]).
-export([print_over_status/2, run_interruptibly/2, set_command/1]).
-export([fail/2, usage_error/2, or_fail/1, or_fail/2]).
-export([exit_failed/0, exit_interrupted/0, exit_if_ctrl_c/0, exit_for_closed_stream/1]).
-export([init/1, handle_event/2, handle_call/2]).

-define(STDIN_FD, 0).
-define(STDOUT_FD, 1).
-define(STDERR_FD, 2).

-define(SUCCESS_STATUS, 0).
-define(FAILURE_STATUS, 1).
-define(USAGE_STATUS, 2).
%% A shell reports this status for a command that SIGINT has ended.
-define(INTERRUPTED_STATUS, 130).

-define(ERASE_TO_END_OF_LINE, "\e[K").
-define(WRAP_OFF, "\e[?7l").
-define(WRAP_ON, "\e[?7h").
-define(PROGRESS_BAR_WIDTH, 30).
-define(MAX_INPUT_BYTES, (1 bsl 30)).
-define(TICK_MS, 100).
-define(FLUSH_POLL_MS, 2).
-define(EXIT_SIGNAL_TIMEOUT_MS, 1000).

%% These are keys of `persistent_term'.
-define(LAST_SIGNAL, {?MODULE, last_signal}).
-define(STDOUT_PORT, {?MODULE, stdout}).
-define(HELP_COMMAND, {?MODULE, help_command}).

%% Makes the caller the main process. The streams are opened as ports on the file descriptors,
%% because Erlang's I/O server doesn't report that a pipe has closed.
-spec start() -> ok.
start() ->
    process_flag(trap_exit, true),
    open_stream(stdout, ?STDOUT_FD),
    open_stream(stderr, ?STDERR_FD),
    persistent_term:put(?STDOUT_PORT, whereis(stdout)),
    case os:type() of
        {unix, _} ->
            os:set_signal(sighup, handle),
            os:set_signal(sigusr2, handle);
        _ ->
            ok
    end,
    gen_event:swap_handler(erl_signal_server, {erl_signal_handler, []}, {?MODULE, self()}).

open_stream(Name, Fd) -> register(Name, open_port({fd, Fd, Fd}, [out, binary])).

%%% Output

%% Prints a line on the standard output. If the reader has closed the pipe, as `head' does, the
%% program ends successfully. If writing has failed for another reason, the program fails.
-spec print(io:format(), [term()]) -> ok.
print(Format, Arguments) ->
    case write(stdout, line(Format, Arguments)) of
        ok -> ok;
        closed -> exit_for_closed_output()
    end.

%% As `print/2', for a command that has a status line, since both streams may be the same terminal.
-spec print_over_status(io:format(), [term()]) -> ok.
print_over_status(Format, Arguments) ->
    status("", []),
    print(Format, Arguments).

%% Waits until the standard output has taken all that was printed. Writing is asynchronous, so
%% without this a full disk would go unnoticed.
-spec flush() -> ok.
flush() ->
    case erlang:port_info(persistent_term:get(?STDOUT_PORT), queue_size) of
        {queue_size, 0} ->
            ok;
        {queue_size, _} ->
            receive
                interrupt -> exit_interrupted()
            after ?FLUSH_POLL_MS -> flush()
            end;
        undefined ->
            exit_for_closed_output()
    end.

%% The port's exit signal has the reason, unless a command's own `receive' has discarded it.
-spec exit_for_closed_output() -> no_return().
exit_for_closed_output() ->
    Port = persistent_term:get(?STDOUT_PORT),
    receive
        {'EXIT', Port, Reason} -> exit_for_closed_stream(Reason)
    after ?EXIT_SIGNAL_TIMEOUT_MS -> throw({stop, ?SUCCESS_STATUS})
    end.

%% Prints a line on the standard error, in place of any status line.
-spec inform(io:format(), [term()]) -> ok.
inform(Format, Arguments) ->
    case is_terminal() of
        true -> write_stderr([$\r, ?ERASE_TO_END_OF_LINE, line(Format, Arguments)]);
        false -> write_stderr(line(Format, Arguments))
    end.

%% Shows a progress bar as the status line.
-spec progress(non_neg_integer(), non_neg_integer(), iodata()) -> ok.
progress(Done, Total, Label) ->
    Percent = min(100, 100 * Done div max(1, Total)),
    Filled = ?PROGRESS_BAR_WIDTH * Percent div 100,
    Bar = [lists:duplicate(Filled, $#), lists:duplicate(?PROGRESS_BAR_WIDTH - Filled, $.)],
    status("[~s] ~3B%  ~s", [Bar, Percent, Label]).

%% Shows a status line, which the next line overwrites. It appears only on a terminal. It is cut off
%% at the terminal's edge, because only the last row of a wrapped line would be overwritten.
-spec status(io:format(), [term()]) -> ok.
status(Format, Arguments) ->
    case is_terminal() of
        true ->
            Text = safe_format(Format, Arguments),
            write_stderr([$\r, ?WRAP_OFF, Text, ?ERASE_TO_END_OF_LINE, ?WRAP_ON]);
        false ->
            ok
    end.

line(Format, Arguments) -> [safe_format(Format, Arguments), $\n].

%% The arguments of `~s' and `~ts' are escaped before they are formatted, because `io_lib' would
%% read a binary that is not UTF-8 as Latin-1. The second pass is for the other arguments.
safe_format(Format, Arguments) ->
    Pieces = lists:map(fun escape_argument/1, io_lib:scan_format(Format, Arguments)),
    midiio_cli_text:escape(io_lib:build_text(Pieces)).

escape_argument(#{control_char := $s, args := [Text]} = Piece) when not is_atom(Text) ->
    Piece#{args := [midiio_cli_text:escape(Text)], encoding := unicode};
escape_argument(Piece) ->
    Piece.

%% `bin/midiio' sets this variable to say whether the standard error is a terminal.
is_terminal() -> os:getenv("MIDIIO_TERMINAL") =:= "yes".

%% The command carries on if its standard error has closed.
write_stderr(Text) ->
    _ = write(stderr, Text),
    ok.

write(Stream, Text) ->
    try port_command(Stream, unicode:characters_to_binary(Text)) of
        true -> ok
    catch
        error:badarg -> closed
    end.

%%% JSON

%% Prints one JSON object on a line, with its fields in the given order.
-spec json([{atom(), atom() | number() | binary() | map()}]) -> ok.
json(Fields) -> print("~ts", [json_object(Fields)]).

json_object(Fields) ->
    Pairs = [[json_value(atom_to_binary(Key)), ":", json_value(Value)] || {Key, Value} <- Fields],
    ["{", lists:join(",", Pairs), "}"].

json_value(#{} = Map) -> json_object(lists:sort(maps:to_list(Map)));
json_value(Boolean) when is_boolean(Boolean) -> atom_to_list(Boolean);
json_value(Atom) when is_atom(Atom) -> json_value(atom_to_binary(Atom));
json_value(Integer) when is_integer(Integer) -> integer_to_list(Integer);
json_value(Float) when is_float(Float) -> float_to_list(Float, [{decimals, 6}]);
json_value(Text) -> midiio_cli_text:json(Text).

%%% Input

%% Reads the standard input to its end.
-spec read_input() -> binary().
read_input() -> read_input(open_port({fd, ?STDIN_FD, ?STDIN_FD}, [in, binary, eof]), <<>>).

read_input(_, Input) when byte_size(Input) > ?MAX_INPUT_BYTES ->
    fail("the standard input is larger than 1 GiB", []);
read_input(Port, Input) ->
    receive
        {Port, {data, Chunk}} -> read_input(Port, <<Input/binary, Chunk/binary>>);
        {Port, eof} -> Input;
        {'EXIT', Port, Reason} -> fail("the standard input: ~ts", [midiio:format_error(Reason)]);
        interrupt -> exit_interrupted()
    end.

%%% Waiting

%% Runs `Work' in another process, so that Ctrl-C can stop it even if it blocks, and calls `Tick'
%% periodically meanwhile.
-spec run_interruptibly(fun(() -> Result), fun(() -> term())) -> {done, Result} | interrupted.
run_interruptibly(Work, Tick) ->
    Main = self(),
    await_worker(proc_lib:spawn_link(fun() -> Main ! {self(), Work()} end), Tick).

await_worker(Worker, Tick) ->
    receive
        {Worker, Result} ->
            {done, Result};
        {'EXIT', Worker, Reason} ->
            exit(Reason);
        interrupt ->
            exit(Worker, kill),
            interrupted
    after ?TICK_MS ->
        _ = Tick(),
        await_worker(Worker, Tick)
    end.

%%% Ending the program

-spec fail(io:format(), [term()]) -> no_return().
fail(Format, Arguments) ->
    inform("midiio: " ++ Format, Arguments),
    exit_failed().

%% Makes `usage_error/2' point to the help of this command.
-spec set_command(string()) -> ok.
set_command(Name) -> persistent_term:put(?HELP_COMMAND, ["midiio ", Name, " --help"]).

-spec usage_error(io:format(), [term()]) -> no_return().
usage_error(Format, Arguments) ->
    Help = persistent_term:get(?HELP_COMMAND, "midiio --help"),
    inform("midiio: " ++ Format ++ " (see ~s)", Arguments ++ [Help]),
    throw({stop, ?USAGE_STATUS}).

%% Unwraps a successful result. For an error it prints the reason and ends the program.
-spec or_fail(ok | {ok, Value} | {error, term()}) -> ok | Value.
or_fail({error, Reason}) -> fail("~ts", [midiio:format_error(Reason)]);
or_fail({ok, Value}) -> Value;
or_fail(ok) -> ok.

%% Like `or_fail/1', but prints `Subject', such as a file's name, before the reason.
-spec or_fail(ok | {ok, Value} | {error, term()}, unicode:chardata()) -> ok | Value.
or_fail({error, Reason}, Subject) -> fail("~ts: ~ts", [Subject, midiio:format_error(Reason)]);
or_fail(Result, _) -> or_fail(Result).

%% Ends the program after a failure that has already been printed.
-spec exit_failed() -> no_return().
exit_failed() -> throw({stop, ?FAILURE_STATUS}).

%% Takes the reason with which the port of a standard stream has exited.
-spec exit_for_closed_stream(term()) -> no_return().
exit_for_closed_stream(epipe) -> throw({stop, ?SUCCESS_STATUS});
exit_for_closed_stream(Reason) -> fail("the output is lost: ~ts", [midiio:format_error(Reason)]).

-spec exit_interrupted() -> no_return().
exit_interrupted() -> throw({stop, ?INTERRUPTED_STATUS}).

%% A command that runs until it is stopped calls this at its end. Ctrl-C from a keyboard gives the
%% status that also stops a shell loop around the command. Any other signal is a normal end.
-spec exit_if_ctrl_c() -> ok.
exit_if_ctrl_c() ->
    case persistent_term:get(?LAST_SIGNAL, none) of
        sigusr2 -> exit_interrupted();
        _ -> ok
    end.

%%% The signal handler, whose state is the main process

-spec init({pid(), term()}) -> {ok, pid()}.
init({Main, _}) -> {ok, Main}.

-spec handle_event(atom(), pid()) -> {ok, pid()}.
handle_event(Signal, Main) ->
    persistent_term:put(?LAST_SIGNAL, Signal),
    Main ! interrupt,
    {ok, Main}.

-spec handle_call(term(), pid()) -> {ok, ok, pid()}.
handle_call(_, Main) -> {ok, ok, Main}.
