%% @private The `record' command. It saves the take every two seconds while it grows, so that even
%% a kill or a power cut loses little.
-module(midiio_cli_record).

-export([run/2]).

-import(midiio_cli_terminal, [or_fail/1, fail/2, inform/2]).

-define(STATUS_MS, 100).
-define(SAVE_MS, 2000).

-record(recording, {
    in :: midiio:input(),
    recorder :: pid(),
    file :: midiio_cli_output_file:output_file(),
    saved_events = 0 :: non_neg_integer(),
    %% The monotonic time in milliseconds before which the take is not saved again.
    next_save :: integer()
}).

-spec run([string()], midiio_cli:flags()) -> ok.
run([Port, Name], Flags) ->
    File = midiio_cli_output_file:open(Name, Flags),
    In = midiio_cli_ports:open(input, Port, #{active => false}),
    Recorder = or_fail(midiio_recorder:start_link(#{inputs => [In]})),
    inform("recording from ~ts; press Ctrl-C to save", [midiio_cli_ports:name(In)]),
    Ended = await_end(#recording{in = In, recorder = Recorder, file = File, next_save = now_ms()}),
    {ok, #{tracks := [Events]} = Song, Drops} = midiio_recorder:stop(Recorder),
    lists:foreach(fun(Drop) -> inform("~ts", [midiio:format_error(Drop)]) end, Drops),
    %% The tempo and the end of the track are always there.
    case length(Events) - 2 of
        0 ->
            inform("midiio: nothing came, so ~ts was not written", [Name]),
            midiio_cli_terminal:exit_if_ctrl_c(),
            midiio_cli_terminal:exit_failed();
        Count ->
            Saved = midiio_cli_output_file:finish(midiio_file:encode(Song), Ended#recording.file),
            conclude(Saved, Count, lists:keydelete(disconnected, 2, Drops))
    end.

conclude(error, _, _) ->
    fail("the whole take could not be saved", []);
conclude({Where, Path}, Count, Losses) ->
    inform("saved ~B messages to ~ts", [Count, Path]),
    case {Where, Losses} of
        {ok, []} -> ok;
        {_, [_ | _]} -> fail("some were lost", []);
        {elsewhere, []} -> midiio_cli_terminal:exit_failed()
    end.

%% Returns at Ctrl-C, or when the device has gone.
await_end(#recording{in = In, recorder = Recorder} = Recording) ->
    receive
        interrupt -> Recording
    after ?STATUS_MS ->
        #{events := Events} = midiio_recorder:info(Recorder),
        midiio_cli_terminal:status("~B messages", [Events]),
        case midiio:info(In) of
            #{connected := true} -> await_end(save_if_due(Events, Recording));
            #{} -> Recording
        end
    end.

%% A stream can't be rewritten, so it gets the take only once, at the end.
save_if_due(Events, #recording{file = File, saved_events = Saved} = Recording) ->
    IsDue = Events > Saved andalso now_ms() >= Recording#recording.next_save,
    case IsDue andalso not midiio_cli_output_file:is_stream(File) of
        true ->
            {ok, Song, _} = midiio_recorder:song(Recording#recording.recorder),
            {Result, Changed} = midiio_cli_output_file:save(midiio_file:encode(Song), File),
            Tried = Recording#recording{file = Changed, next_save = now_ms() + ?SAVE_MS},
            case Result of
                {ok, _} -> Tried#recording{saved_events = Events};
                error -> Tried
            end;
        false ->
            Recording
    end.

now_ms() -> erlang:monotonic_time(millisecond).
