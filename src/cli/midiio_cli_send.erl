%% @private The commands that send: `send', `send-syx' and `panic'.
-module(midiio_cli_send).

-export([send/2, send_syx/2, panic/2]).

-import(midiio_cli_terminal, [ok/1, fail/2, note/2]).

-spec send([string()], midiio_cli:flags()) -> ok.
send([Port | Words], _) ->
    Whole = midiio_cli_reading:messages(Words),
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
        #{bytes := Sent} = midiio:info(Out),
        midiio_cli_terminal:progress(Sent, Total, io_lib:format("~B of ~B bytes", [Sent, Total]))
    end),
    note("sent ~B bytes in ~B SysEx to ~ts", [Total, length(Messages), Name]).

read(File) ->
    Result =
        case lists:member(File, ["-", "/dev/stdin"]) of
            true -> midiio_codec:run(salvage_syx, midiio_cli_terminal:read_input());
            false -> midiio_sysex:salvage_file(File)
        end,
    case Result of
        {ok, [], []} -> fail("~ts: it holds no SysEx", [File]);
        {ok, Messages, []} -> Messages;
        {ok, _, [Damage | _]} -> fail("~ts", [midiio:format_error(Damage, {file, File})]);
        {error, Reason} -> fail("~ts", [midiio:format_error(Reason, {file, File})])
    end.

%% One port that fails doesn't keep the others sounding.
-spec panic([string()], midiio_cli:flags()) -> ok.
panic(Words, _) ->
    Targets = [midiio_cli_ports:target(output, Word) || Word <- Words] ++
        [Port || Words =:= [], Port <- midiio_cli_ports:unnamed(output)],
    Targets =/= [] orelse fail("there is no output to silence", []),
    case [Target || Target <- Targets, try_to_silence(Target) =:= failed] of
        [] -> ok;
        [_ | _] -> throw({stop, 1})
    end.

%% A failure has been printed by the time it is thrown.
try_to_silence(Target) ->
    try
        silence(Target)
    catch
        throw:{stop, _} -> failed
    end.

silence(Target) ->
    Out = ok(midiio:open_output(Target, midiio_cli_ports:options(#{}))),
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
