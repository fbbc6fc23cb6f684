%% @private The commands that send to an output: `send', `send-syx' and `panic'. Each one succeeds
%% only if all its messages have left the port and none was dropped.
-module(midiio_cli_send).

-export([send/2, send_syx/2, panic/2]).

-import(midiio_cli_terminal, [or_fail/1, fail/2, inform/2, usage_error/2]).

-spec send([string()], midiio_cli:flags()) -> ok.
send([Port | Arguments], _) ->
    Messages = parse_messages(Port, Arguments),
    Out = midiio_cli_ports:open(output, Port, #{}),
    send_and_close(Out, fun() -> midiio:send_many(Out, Messages) end, fun no_progress/0).

parse_messages(Port, Arguments) ->
    case midiio_cli_parse:try_messages(Arguments) of
        {ok, Messages} ->
            Messages;
        {error, Text} ->
            case midiio_cli_parse:try_messages([Port | Arguments]) of
                {ok, _} when Port =/= "" -> usage_error("name a port before '~ts'", [Port]);
                _ -> usage_error("~ts", [Text])
            end
    end.

-spec send_syx([string()], midiio_cli:flags()) -> ok.
send_syx([Port | Files], Flags) ->
    Messages = lists:flatmap(fun read_syx/1, Files),
    Total = iolist_size(Messages),
    Out = midiio_cli_ports:open(output, Port, #{
        sysex_rate => maps:get(rate, Flags, auto),
        sysex_gap => maps:get(gap, Flags, 0),
        send_timeout => infinity
    }),
    Name = midiio_cli_ports:name(Out),
    ShowProgress = fun() ->
        #{bytes := Sent} = midiio:info(Out),
        midiio_cli_terminal:progress(Sent, Total, io_lib:format("~B of ~B bytes", [Sent, Total]))
    end,
    send_and_close(Out, fun() -> midiio:send_many(Out, Messages) end, ShowProgress),
    inform("sent ~B bytes in ~B SysEx to ~ts", [Total, length(Messages), Name]).

read_syx(File) ->
    case salvage_syx(File) of
        {ok, [], []} -> fail("~ts: it holds no SysEx", [File]);
        {ok, Messages, []} -> Messages;
        {ok, _, [Damage | _]} -> fail("~ts", [midiio:format_error(Damage, {file, File})]);
        {error, Reason} -> fail("~ts", [midiio:format_error(Reason, {file, File})])
    end.

salvage_syx(File) when File =:= "-"; File =:= "/dev/stdin" ->
    midiio_nif:salvage_syx(midiio_cli_terminal:read_input());
salvage_syx(File) ->
    midiio_sysex:salvage_file(File).

%% If one port fails, the others are still silenced.
-spec panic([string()], midiio_cli:flags()) -> ok.
panic(Ports, _) ->
    Results = lists:map(fun try_silence/1, panic_targets(Ports)),
    case lists:member(failed, Results) of
        true -> midiio_cli_terminal:exit_failed();
        false -> ok
    end.

panic_targets([]) ->
    case midiio_cli_ports:default_ports(output) of
        [] -> fail("there is no output to silence", []);
        Targets -> Targets
    end;
panic_targets(Ports) ->
    [midiio_cli_ports:target(output, Port) || Port <- Ports].

%% The reason for a failure has already been printed when it is thrown.
try_silence(Target) ->
    try
        silence(Target)
    catch
        throw:{stop, _} -> failed
    end.

silence(Target) ->
    Options = midiio_cli_ports:with_common_options(#{}),
    Out =
        case midiio:open_output(Target, Options) of
            {ok, Opened} -> Opened;
            {error, Reason} -> fail("~ts", [midiio:format_error(Reason, {output, Target, Options})])
        end,
    send_and_close(Out, fun() -> midiio:panic(Out) end, fun no_progress/0),
    inform("silenced ~ts", [midiio_cli_ports:name(Out)]).

%% Calls `Send', waits until the output has drained, and closes it.
send_and_close(Out, Send, ShowProgress) ->
    SendAndDrain = fun() ->
        case Send() of
            ok -> midiio:drain(Out, infinity);
            {error, _} = Error -> Error
        end
    end,
    or_fail(midiio_cli_ports:run_interruptibly(Out, SendAndDrain, ShowProgress)),
    midiio:close(Out),
    #{drops_by_reason := Drops} = midiio:info(Out),
    case maps:to_list(Drops) of
        [] -> ok;
        [{Reason, Count} | _] -> fail("~ts", [midiio:format_error({dropped, Reason, Count})])
    end.

no_progress() -> ok.
