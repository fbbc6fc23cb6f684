%% @private The tool's output and its end. The main process gets `interrupt' for Ctrl-C.
-module(midiio_cli_terminal).
-behaviour(gen_event).

-export([start/0, print/2, note/2, progress/3, status/2, fail/2, misuse/2, ok/1, ok/2]).
-export([json/1, read_input/0, end_if_ctrl_c/0, interrupted/0]).
-export([init/1, handle_event/2, handle_call/2]).

-define(BAR_WIDTH, 30).
-define(MAX_INPUT, 1 bsl 30).
-define(USAGE_STATUS, 2).
%% As a shell reports a command that Ctrl-C ended.
-define(INTERRUPTED_STATUS, 130).

%% Ports on the descriptors, because Erlang's own output doesn't say when a pipe has closed.
-spec start() -> ok.
start() ->
    process_flag(trap_exit, true),
    _ = [
        register(Name, open_port({fd, Fd, Fd}, [out, binary]))
     || {Name, Fd} <- [{stdout, 1}, {stderr, 2}]
    ],
    _ = [os:set_signal(Signal, handle) || {unix, _} <- [os:type()], Signal <- [sighup, sigusr2]],
    gen_event:swap_handler(erl_signal_server, {erl_signal_handler, []}, {?MODULE, self()}).

%% Control characters in the line are printed as text, so no device's name can steer the terminal.
-spec print(io:format(), [term()]) -> ok.
print(Format, Arguments) ->
    write(stdout, [printable(io_lib:format(Format, Arguments)), $\n]) orelse throw({stop, 0}),
    ok.

-spec note(io:format(), [term()]) -> ok.
note(Format, Arguments) ->
    ClearProgress = [<<"\r\e[K">> || is_terminal()],
    _ = write(stderr, [ClearProgress, printable(io_lib:format(Format, Arguments)), $\n]),
    ok.

-spec progress(non_neg_integer(), non_neg_integer(), iodata()) -> ok.
progress(Done, Total, Words) ->
    Percent = min(100, 100 * Done div max(1, Total)),
    Filled = ?BAR_WIDTH * Percent div 100,
    Bar = [lists:duplicate(Filled, $#), lists:duplicate(?BAR_WIDTH - Filled, $.)],
    status("[~s] ~3B%  ~s", [Bar, Percent, Words]).

%% A line that the next one replaces, on a terminal only.
-spec status(io:format(), [term()]) -> ok.
status(Format, Arguments) ->
    _ = is_terminal() andalso write(stderr, [$\r, io_lib:format(Format, Arguments), "\e[K"]),
    ok.

-spec fail(io:format(), [term()]) -> no_return().
fail(Format, Arguments) ->
    note("midiio: " ++ Format, Arguments),
    throw({stop, 1}).

-spec misuse(io:format(), [term()]) -> no_return().
misuse(Format, Arguments) ->
    note("midiio: " ++ Format ++ " (see midiio --help)", Arguments),
    throw({stop, ?USAGE_STATUS}).

-spec interrupted() -> no_return().
interrupted() -> throw({stop, ?INTERRUPTED_STATUS}).

%% For a command that has no other end. Only a keyboard's Ctrl-C makes that a failure.
-spec end_if_ctrl_c() -> ok.
end_if_ctrl_c() ->
    persistent_term:get(?MODULE, none) =:= sigusr2 andalso interrupted(),
    ok.

-spec read_input() -> binary().
read_input() -> read_input(open_port({fd, 0, 0}, [in, binary, eof]), <<>>).

read_input(_, Read) when byte_size(Read) > ?MAX_INPUT ->
    fail("the standard input is larger than 1 GiB", []);
read_input(Port, Read) ->
    receive
        {Port, {data, Piece}} -> read_input(Port, <<Read/binary, Piece/binary>>);
        {Port, eof} -> Read;
        {'EXIT', Port, Reason} -> fail("the standard input: ~ts", [midiio:format_error(Reason)]);
        interrupt -> interrupted()
    end.

%% The value of a result, or the end of the program.
-spec ok(ok | {ok, Value} | {error, term()}) -> ok | Value.
ok({error, Reason}) -> fail("~ts", [midiio:format_error(Reason)]);
ok({ok, Value}) -> Value;
ok(ok) -> ok.

-spec ok(ok | {ok, Value} | {error, term()}, unicode:chardata()) -> ok | Value.
ok({error, Reason}, Subject) -> fail("~ts: ~ts", [Subject, midiio:format_error(Reason)]);
ok(Result, _) -> ok(Result).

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
json_value(Text) -> [$", [json_character(Character) || <<Character/utf8>> <= Text], $"].

json_character(Character) when Character =:= $"; Character =:= $\\ -> [$\\, Character];
json_character(Character) -> escape(Character, "\\u~4.16.0B").

printable(Text) ->
    [escape(Character, "\\x{~.16B}") || Character <- unicode:characters_to_list(Text)].

%% C0, DEL and C1, and Unicode's line breaks and changes of direction.
escape(C, Format) when
    C < 32; C >= 127, C < 160; C >= 16#2028, C =< 16#202E; C >= 16#2066, C =< 16#2069
->
    io_lib:format(Format, [C]);
escape(Character, _) ->
    Character.

is_terminal() -> os:getenv("MIDIIO_TERMINAL") =:= "yes".

write(Port, Text) ->
    try
        port_command(Port, unicode:characters_to_binary(Text))
    catch
        error:badarg -> false
    end.

-spec init({pid(), term()}) -> {ok, pid()}.
init({Main, _}) -> {ok, Main}.

-spec handle_event(atom(), pid()) -> {ok, pid()}.
handle_event(Signal, Main) ->
    persistent_term:put(?MODULE, Signal),
    Main ! interrupt,
    {ok, Main}.

-spec handle_call(term(), pid()) -> {ok, ok, pid()}.
handle_call(_, Main) -> {ok, ok, Main}.
