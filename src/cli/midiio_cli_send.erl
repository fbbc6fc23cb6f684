%% @private The commands that send: `send', `send-syx' and `panic'.
-module(midiio_cli_send).

-export([send/2, send_syx/2, panic/2]).

-import(midiio_cli_terminal, [ok/1, ok/2, fail/2, note/2]).

-spec send([string()], midiio_cli:flags()) -> ok.
send([Port | Words], _) ->
    Bytes = [
        ok(midiio_codec:run(parse_hex, unicode:characters_to_binary(Word)), ["'", Word, "'"])
     || Word <- Words
    ],
    {Whole, Stream} = midiio_stream:feed(Bytes, midiio_stream:new()),
    case {Whole, [Drop || {dropped, _, _} = Drop <- Whole], midiio_stream:expire(Stream)} of
        {_, [_ | _], _} ->
            fail("these bytes are not whole MIDI messages; a note is, for example, 90 3C 64", []);
        {_, _, {[_ | _], _}} -> fail("the last message is not complete", []);
        {[], _, _} -> fail("there is nothing to send", []);
        _ -> ok
    end,
    Out = midiio_cli_ports:open(output, Port, #{}),
    deliver(Out, [fun() -> midiio:send_many(Out, Whole) end], fun() -> ok end).

-spec send_syx([string()], midiio_cli:flags()) -> ok.
send_syx([Port | Files], Flags) ->
    Messages = lists:flatmap(fun read/1, Files),
    Total = iolist_size(Messages),
    Pace = #{sysex_rate => maps:get(rate, Flags, auto), sysex_gap => maps:get(gap, Flags, 0)},
    Out = midiio_cli_ports:open(output, Port, Pace#{send_timeout => infinity}),
    Steps = [fun() -> midiio:send_many(Out, Messages) end],
    Name = midiio_cli_ports:name(Out),
    deliver(Out, Steps, fun() ->
        midiio_cli_terminal:progress(maps:get(bytes, midiio:info(Out)), Total)
    end),
    note("sent ~B bytes in ~B SysEx to ~ts", [Total, length(Messages), Name]).

read(File) ->
    case ok(midiio_sysex:read_file(File), File) of
        [] -> fail("~ts: it holds no SysEx", [File]);
        Messages -> Messages
    end.

%% One port that fails doesn't keep the others sounding.
-spec panic([string()], midiio_cli:flags()) -> ok.
panic(Words, _) ->
    Targets = [midiio_cli_ports:target(output, Word) || Word <- Words] ++
        [Port || Words =:= [], Port <- midiio_cli_ports:list(output)],
    Targets =/= [] orelse fail("there is no output to silence", []),
    lists:all(fun(Result) -> Result =:= ok end, [catch silence(Target) || Target <- Targets]) orelse
        throw({stop, 1}),
    ok.

silence(Target) ->
    Out = ok(midiio:open_output(Target)),
    deliver(Out, [fun() -> midiio:panic(Out) end], fun() -> ok end),
    note("silenced ~ts", [midiio_cli_ports:name(Out)]).

%% Succeeds only if all has left and none of it was dropped.
deliver(Out, Steps, Tick) ->
    Work = fun() -> run(Steps ++ [fun() -> midiio:drain(Out, infinity) end]) end,
    ok(midiio_cli_ports:unless_interrupted(Out, Work, Tick)),
    midiio:close(Out),
    case maps:to_list(maps:get(drops_by_reason, midiio:info(Out))) of
        [] -> ok;
        [{Why, Count} | _] -> fail("~ts", [midiio:format_error({dropped, Why, Count})])
    end.

run([]) ->
    ok;
run([Step | Rest]) ->
    case Step() of
        ok -> run(Rest);
        {error, _} = Error -> Error
    end.
