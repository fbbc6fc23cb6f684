%% @private The `dump' command. Each message is on the disk before the next is read, and the file
%% is not touched until the first has come.
-module(midiio_cli_dump).

-export([run/2, check_file/2]).

-import(midiio_cli_terminal, [ok/1, ok/2, fail/2, note/2]).

-define(TICK, 100).

-record(dump, {
    in :: midiio:input(),
    file :: string(),
    wanted :: pos_integer() | infinity,
    idle :: timeout(),
    count = 0 :: non_neg_integer(),
    %% When the last message came, or a part of one was seen.
    heard = 0 :: integer()
}).

-spec run([string()], midiio_cli:flags()) -> ok.
run([Port, File], Flags) ->
    check_file(File, Flags),
    Requests = [midiio_cli_reading:messages([Hex]) || #{request := Hex} <- [Flags]],
    In = midiio_cli_ports:open(input, Port, #{
        channels => [], ignore => [clock, active_sensing, time_code]
    }),
    Advice = ["; start the dump on the device" || Requests =:= []],
    note("listening to ~ts~s; press Ctrl-C when it is done", [midiio_cli_ports:name(In), Advice]),
    _ = [
        ok(midiio:send_many(midiio_cli_ports:open(output, maps:get(to, Flags, Port), #{}), Request))
     || Request <- Requests
    ],
    [Wanted, Idle] = [maps:get(Flag, Flags, infinity) || Flag <- [count, idle]],
    conclude(collect(#dump{in = In, file = File, wanted = Wanted, idle = Idle})).

%% Better now than after the device has sent its only copy.
-spec check_file(string(), midiio_cli:flags()) -> ok.
check_file(File, Flags) ->
    filelib:is_dir(File) andalso fail("~ts is a folder", [File]),
    Existed = filelib:is_file(File),
    Existed andalso not maps:is_key(force, Flags) andalso
        fail("~ts is there already; --force replaces it", [File]),
    ok(file:write_file(File, <<>>, [append]), File),
    _ = filelib:is_regular(File) andalso not Existed andalso ok(file:delete(File), File),
    ok.

collect(#dump{count = Count, wanted = Count} = Dump) ->
    Dump;
collect(#dump{in = In, file = File, count = Count} = Dump) ->
    receive
        {midi, <<16#F0, _/binary>> = Message} ->
            Modes = [append || Count > 0] ++ [sync || filelib:is_regular(File)],
            ok(file:write_file(File, Message, Modes), File),
            note("~B: ~B bytes", [Count + 1, byte_size(Message)]),
            collect(Dump#dump{count = Count + 1, heard = milliseconds()});
        {midi_event, In, disconnected} ->
            note("the device has gone", []),
            Dump;
        {midi_event, In, Drop} ->
            note("~ts", [midiio:format_error(Drop)]),
            collect(Dump);
        interrupt ->
            finish(Dump);
        closed ->
            Dump;
        _ ->
            collect(Dump)
    after ?TICK -> tick(midiio:info(In), Dump)
    end.

%% The input itself gives up a SysEx that has fallen silent.
tick(#{sysex_progress := {Bytes, _}}, #dump{count = Count} = Dump) ->
    midiio_cli_terminal:status("~B: ~B bytes so far", [Count + 1, Bytes]),
    collect(Dump#dump{heard = milliseconds()});
tick(_, #dump{count = Count, idle = Idle, heard = Heard} = Dump) ->
    case Count > 0 andalso milliseconds() - Heard >= Idle of
        true -> finish(Dump);
        false -> collect(Dump)
    end.

%% What is in the mailbox already is still saved.
finish(#dump{in = In} = Dump) ->
    midiio:close(In),
    self() ! closed,
    collect(Dump).

conclude(#dump{in = In, file = File, count = Count, wanted = Wanted}) ->
    #{drops := Reported, sysex_progress := Progress} = midiio:info(In),
    Cut = [
        note("stopped inside a SysEx, whose ~B bytes so far were not saved", [Bytes])
     || {Bytes, _} <- [Progress], Count =/= Wanted
    ],
    Drops = Reported + length(Cut),
    if
        Count =:= 0 ->
            note("midiio: no whole SysEx came, so ~ts was not written", [File]),
            Drops =:= 0 andalso midiio_cli_terminal:end_if_ctrl_c(),
            throw({stop, 1});
        Drops > 0 ->
            fail("saved ~B SysEx to ~ts, but ~B were lost", [Count, File, Drops]);
        is_integer(Wanted), Count < Wanted ->
            fail("saved ~B SysEx to ~ts, and not the ~B of --count", [Count, File, Wanted]);
        true ->
            note("saved ~B SysEx to ~ts", [Count, File])
    end.

milliseconds() -> erlang:monotonic_time(millisecond).
