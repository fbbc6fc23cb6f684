%% @private The `dump' command, which saves the SysEx messages from an input to a .syx file as they
%% come. It prints a message's number and size only once it has tried to save that message. Nothing
%% is written to the file until the first message has come.
-module(midiio_cli_dump).

-export([run/2]).

-import(midiio_cli_terminal, [or_fail/1, fail/2, inform/2]).

-define(STATUS_MS, 100).
%% Each save rewrites the whole file. So the pause between saves grows with the file, by one
%% millisecond for each KiB, up to this limit.
-define(MAX_SAVE_PAUSE_MS, 2000).
%% The dump is kept in memory, and ends when it has this size.
-define(MAX_BYTES, (1 bsl 30)).

-record(dump, {
    in :: midiio:input(),
    name :: string(),
    file :: midiio_cli_output_file:output_file(),
    %% The values of `--count' and `--idle'.
    wanted :: pos_integer() | infinity,
    idle :: timeout(),
    count = 0 :: non_neg_integer(),
    bytes = 0 :: non_neg_integer(),
    %% The messages up to the last save, in order, and the rest, newest first.
    earlier = [] :: iodata(),
    unsaved = [] :: [binary()],
    %% These are monotonic times in milliseconds. Activity is a message, or a part of one.
    last_activity :: integer(),
    next_save :: integer()
}).

-spec run([string()], midiio_cli:flags()) -> ok.
run([Port, Name], Flags) ->
    {Request, Advice} =
        case Flags of
            #{request := Hex} -> {midiio_cli_parse:messages([Hex]), ""};
            #{} -> {[], "; start the dump on the device"}
        end,
    File = midiio_cli_output_file:open(Name, Flags),
    OnlySysex = #{channels => [], ignore => [clock, active_sensing, time_code]},
    In = midiio_cli_ports:open(input, Port, OnlySysex),
    inform("listening to ~ts~s; press Ctrl-C when it is done", [midiio_cli_ports:name(In), Advice]),
    send_request(Request, maps:get(to, Flags, Port)),
    schedule_status(),
    {Ending, Dump} = collect(#dump{
        in = In,
        name = Name,
        file = File,
        wanted = maps:get(count, Flags, infinity),
        idle = maps:get(idle, Flags, infinity),
        last_activity = now_ms(),
        next_save = now_ms()
    }),
    conclude(Ending, save(Dump)).

send_request([], _) ->
    ok;
send_request(Messages, Port) ->
    or_fail(midiio:send_many(midiio_cli_ports:open(output, Port, #{}), Messages)).

%% Returns why the dump has ended.
collect(#dump{count = Count, wanted = Count} = Dump) ->
    {stopped, Dump};
collect(#dump{bytes = Bytes} = Dump) when Bytes >= ?MAX_BYTES ->
    {too_large, Dump};
collect(#dump{in = In} = Dump) ->
    receive
        {midi, <<16#F0, _/binary>> = Message} ->
            collect(save_if_due(add(Message, Dump)));
        {midi_event, In, disconnected} ->
            inform("the device has gone", []),
            {disconnected, Dump};
        {midi_event, In, Event} ->
            inform("~ts", [midiio_cli_network:describe(Event)]),
            collect(Dump);
        status ->
            schedule_status(),
            check_silence(midiio:info(In), save_if_due(Dump));
        interrupt ->
            stop(Dump);
        input_closed ->
            {stopped, Dump};
        _ ->
            collect(Dump)
    end.

%% A timer is used, because a time-out of the `receive' would never come while other messages do.
schedule_status() ->
    _ = erlang:send_after(?STATUS_MS, self(), status),
    ok.

add(Message, #dump{count = Count, bytes = Bytes, unsaved = Unsaved} = Dump) ->
    Dump#dump{
        count = Count + 1,
        bytes = Bytes + byte_size(Message),
        unsaved = [Message | Unsaved],
        last_activity = now_ms()
    }.

%% A SysEx that is under way is not silence. If it stalls, the input's `sysex_timeout' drops it.
check_silence(#{sysex_progress := {Bytes, _}}, #dump{count = Count} = Dump) ->
    midiio_cli_terminal:status("~B: ~B bytes so far", [Count + 1, Bytes]),
    collect(Dump#dump{last_activity = now_ms()});
check_silence(_, #dump{count = Count, idle = Idle, last_activity = LastActivity} = Dump) ->
    case Count > 0 andalso Idle =/= infinity andalso now_ms() - LastActivity >= Idle of
        true -> stop(Dump);
        false -> collect(Dump)
    end.

%% Messages that are already in the mailbox come before `input_closed', and so are still saved.
stop(#dump{in = In} = Dump) ->
    midiio:close(In),
    self() ! input_closed,
    collect(Dump).

save_if_due(#dump{next_save = NextSave} = Dump) ->
    case now_ms() >= NextSave of
        true -> save(Dump);
        false -> Dump
    end.

%% If this save fails, the next one has these messages too.
save(#dump{unsaved = []} = Dump) ->
    Dump;
save(#dump{file = File, earlier = Earlier, unsaved = Unsaved, count = Count} = Dump) ->
    New = lists:reverse(Unsaved),
    {_, Saved} = midiio_cli_output_file:save([Earlier | New], File),
    Report = fun(Message, Number) ->
        inform("~B: ~B bytes", [Number, byte_size(Message)]),
        Number + 1
    end,
    _ = lists:foldl(Report, Count - length(New) + 1, New),
    Dump#dump{
        file = Saved,
        earlier = [Earlier | New],
        unsaved = [],
        next_save = now_ms() + min(?MAX_SAVE_PAUSE_MS, Dump#dump.bytes div 1024)
    }.

conclude(Ending, #dump{count = 0, name = Name} = Dump) ->
    Losses = count_losses(Dump),
    inform("midiio: no whole SysEx came, so ~ts was not written", [Name]),
    case {Ending, Losses} of
        {stopped, 0} -> midiio_cli_terminal:exit_if_ctrl_c();
        _ -> ok
    end,
    midiio_cli_terminal:exit_failed();
conclude(Ending, #dump{file = File, earlier = Contents, count = Count} = Dump) ->
    case find_shortfall(Ending, Dump) of
        none ->
            case midiio_cli_output_file:finish(Contents, File) of
                {ok, Path} -> inform("saved ~B SysEx to ~ts", [Count, Path]);
                {elsewhere, Path} -> fail("saved ~B SysEx to ~ts", [Count, Path]);
                error -> fail("the whole dump could not be saved", [])
            end;
        Shortfall ->
            %% A dump that may lack something never replaces an old file.
            case midiio_cli_output_file:save(Contents, File) of
                {{ok, Path}, _} -> fail("saved ~B SysEx to ~ts, ~s", [Count, Path, Shortfall]);
                {error, _} -> fail("the whole dump could not be saved", [])
            end
    end.

%% Returns the end of a sentence that says what the dump lacks, or `none'.
find_shortfall(Ending, #dump{count = Count, wanted = Wanted, file = File} = Dump) ->
    case {count_losses(Dump), Ending, midiio_cli_output_file:replaces_a_file(File)} of
        {Losses, _, _} when Losses > 0 ->
            io_lib:format("but ~B were lost", [Losses]);
        _ when is_integer(Wanted), Count < Wanted ->
            io_lib:format("and not the ~B of --count", [Wanted]);
        {0, too_large, _} ->
            "and stopped at the limit of 1 GiB";
        {0, disconnected, true} ->
            "but the device may have had more";
        _ ->
            none
    end.

%% An unfinished SysEx counts as a loss, unless `--count' was reached before it.
count_losses(#dump{in = In, count = Count, wanted = Wanted}) ->
    case midiio:info(In) of
        #{drops := Drops, sysex_progress := {Bytes, _}} when Count =/= Wanted ->
            inform("stopped inside a SysEx, whose ~B bytes so far were not saved", [Bytes]),
            Drops + 1;
        #{drops := Drops} ->
            Drops
    end.

now_ms() -> erlang:monotonic_time(millisecond).
