%% @private The `dump' command. Each message is on the disk before the next is read, and the file
%% is not touched until the first has come.
-module(midiio_cli_dump).

-export([run/2]).

-import(midiio_cli_terminal, [ok/2, fail/2, note/2]).

-spec run([string()], midiio_cli:flags()) -> ok.
run([Port, File], Flags) ->
    filelib:is_dir(File) andalso fail("~ts is a folder", [File]),
    filelib:is_file(File) andalso not maps:is_key(force, Flags) andalso
        fail("~ts is there already; --force replaces it", [File]),
    check_writable(File),
    In = midiio_cli_ports:open(input, Port, #{
        channels => [], ignore => [clock, active_sensing, time_code]
    }),
    note(
        "listening to ~ts; start the dump on the device, and press Ctrl-C when it is done",
        [midiio_cli_ports:name(In)]
    ),
    case {collect(In, File, 0, Flags), midiio:info(In)} of
        {0, _} -> fail("no whole SysEx came, so ~ts was not written", [File]);
        {Count, #{drops := 0}} -> note("saved ~B SysEx to ~ts", [Count, File]);
        {Count, #{drops := Drops}} ->
            fail("saved ~B SysEx to ~ts, but ~B were lost", [Count, File, Drops])
    end.

%% Better now than after the device has sent its only copy.
check_writable(File) ->
    Existed = filelib:is_file(File),
    ok(file:write_file(File, <<>>, [append]), File),
    Existed orelse ok(file:delete(File), File).

collect(_, _, Count, #{count := Count}) ->
    Count;
collect(In, File, Count, Flags) ->
    Idle =
        case Count of
            0 -> infinity;
            _ -> maps:get(idle, Flags, infinity)
        end,
    receive
        {midi, <<16#F0, _/binary>> = Message} ->
            Modes = [append || Count > 0] ++ [sync || filelib:is_regular(File)],
            ok(file:write_file(File, Message, Modes), File),
            note("~B: ~B bytes", [Count + 1, byte_size(Message)]),
            collect(In, File, Count + 1, Flags);
        {midi_event, In, disconnected} ->
            note("the device has gone", []),
            Count;
        {midi_event, In, Drop} ->
            note("~ts", [midiio:format_error(Drop)]),
            collect(In, File, Count, Flags);
        interrupt ->
            %% What is in the mailbox already is still saved.
            midiio:close(In),
            self() ! closed,
            collect(In, File, Count, Flags);
        closed ->
            Count;
        _ ->
            collect(In, File, Count, Flags)
    after Idle -> Count
    end.
