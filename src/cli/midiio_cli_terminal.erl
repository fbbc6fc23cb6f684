%% @private The tool's output and its end. The main process gets `interrupt' for Ctrl-C.
-module(midiio_cli_terminal).
-behaviour(gen_event).

-export([start/0, print/2, note/2, progress/2, fail/2, ok/1, ok/2, json/1]).
-export([init/1, handle_event/2, handle_call/2]).

-define(BAR_WIDTH, 30).

%% Ports on the descriptors, because Erlang's own output doesn't say when a pipe has closed.
-spec start() -> ok.
start() ->
    process_flag(trap_exit, true),
    _ = [
        register(Name, open_port({fd, Fd, Fd}, [out, binary]))
     || {Name, Fd} <- [{stdout, 1}, {stderr, 2}]
    ],
    ok = os:set_signal(sighup, handle),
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

-spec progress(non_neg_integer(), pos_integer()) -> ok.
progress(Done, Total) ->
    Filled = ?BAR_WIDTH * Done div Total,
    Bar = [lists:duplicate(Filled, $#), lists:duplicate(?BAR_WIDTH - Filled, $.)],
    Line = io_lib:format("\r[~s] ~3B%  ~B of ~B bytes", [Bar, 100 * Done div Total, Done, Total]),
    _ = is_terminal() andalso write(stderr, Line),
    ok.

-spec fail(io:format(), [term()]) -> no_return().
fail(Format, Arguments) ->
    note("midiio: " ++ Format, Arguments),
    throw({stop, 1}).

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
handle_event(_Signal, Main) ->
    Main ! interrupt,
    {ok, Main}.

-spec handle_call(term(), pid()) -> {ok, ok, pid()}.
handle_call(_, Main) -> {ok, ok, Main}.
