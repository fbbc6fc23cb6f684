%% @private The `record' command. It saves the take every two seconds while it grows, so that even
%% a kill or a power cut loses little.
-module(midiio_cli_record).

-export([run/2]).

-import(midiio_cli_terminal, [or_fail/1, fail/2, inform/2, usage_error/2]).

-define(STATUS_MS, 100).
-define(SAVE_MS, 2000).

-record(recording, {
    in :: midiio:input(),
    recorder :: pid(),
    follower :: midiio_cli_follow:follower() | none,
    file :: midiio_cli_output_file:output_file(),
    saved_events = 0 :: non_neg_integer(),
    %% The monotonic time in milliseconds before which the take is not saved again.
    next_save :: integer()
}).

-spec run([string()], midiio_cli:flags()) -> ok.
run(_, #{follow := _, tempo := _}) ->
    usage_error("--tempo can't be used with --follow, whose clock sets the tempo", []);
run([Port, _], #{follow := Port, virtual := Port}) ->
    usage_error("--follow can't name the recorded port if that is --virtual", []);
run([Port, Name], Flags) ->
    File = midiio_cli_output_file:open(Name, Flags),
    In = midiio_cli_ports:open(input, Port, #{active => false}),
    Follower = midiio_cli_follow:start_if_asked(Flags),
    Options = maps:merge(timing_options(Flags), midiio_cli_follow:option(clock, Follower)),
    Recorder = or_fail(midiio_recorder:start_link(Options#{inputs => [In], notify => self()})),
    inform("recording from ~ts; press Ctrl-C to save", [midiio_cli_ports:name(In)]),
    midiio_cli_follow:announce(Follower),
    midiio_cli_network:report_peers(In),
    Ended = await_end(#recording{
        in = In, recorder = Recorder, follower = Follower, file = File, next_save = now_ms()
    }),
    {ok, Song, Drops} = midiio_recorder:stop(Recorder),
    lists:foreach(fun(Drop) -> inform("~ts", [midiio:format_error(Drop)]) end, Drops),
    case count_messages(Song) of
        0 ->
            inform("midiio: nothing came, so ~ts was not written", [Name]),
            midiio_cli_terminal:exit_if_ctrl_c(),
            midiio_cli_terminal:exit_failed();
        Count ->
            Saved = midiio_cli_output_file:finish(midiio_file:encode(Song), Ended#recording.file),
            conclude(Saved, Count, lists:filter(fun is_loss/1, Drops))
    end.

timing_options(Flags) -> maps:fold(fun add_timing_option/3, #{}, Flags).

add_timing_option(tempo, Tempo, Options) -> Options#{tempo => Tempo};
add_timing_option('time-signature', Signature, Options) -> Options#{time_signature => Signature};
add_timing_option(bars, Bars, Options) -> Options#{length => {bar, Bars + 1}};
add_timing_option(_, _, Options) -> Options.

count_messages(#{tracks := [Events]}) -> length([Event || {_, Event} <- Events, is_message(Event)]).

is_message({tempo, _}) -> false;
is_message({time_signature, _, _, _, _}) -> false;
is_message(end_of_track) -> false;
is_message(_) -> true.

%% Unplugging the device is a way to end a take, and what is played while the clock is stopped is
%% not meant to be a part of it.
is_loss({dropped, Reason, _}) -> Reason =/= disconnected andalso Reason =/= paused.

conclude(error, _, _) ->
    fail("the whole take could not be saved", []);
conclude({Where, Path}, Count, Losses) ->
    inform("saved ~B messages to ~ts", [Count, Path]),
    case {Where, Losses} of
        {ok, []} -> ok;
        {_, [_ | _]} -> fail("some were lost", []);
        {elsewhere, []} -> midiio_cli_terminal:exit_failed()
    end.

%% Returns at Ctrl-C, after the last bar, or when a device has gone.
await_end(#recording{recorder = Recorder, follower = Follower} = Recording) ->
    receive
        interrupt ->
            Recording;
        {midi_recorder, Recorder, finished} ->
            Recording;
        {midi_clock, _, Event} ->
            case midiio_cli_follow:report(Event, Follower) of
                ok -> check_progress(Recording);
                gone -> Recording
            end
    after ?STATUS_MS -> check_progress(Recording)
    end.

check_progress(#recording{in = In, recorder = Recorder} = Recording) ->
    #{events := Events} = midiio_recorder:info(Recorder),
    midiio_cli_terminal:status("~B messages", [Events]),
    case midiio:info(In) of
        #{connected := true} -> await_end(save_if_due(Events, Recording));
        #{} -> Recording
    end.

%% A stream can't be rewritten, so it gets the take only once, at the end.
save_if_due(Events, #recording{file = File, saved_events = Saved} = Recording) ->
    IsDue = Events > Saved andalso now_ms() >= Recording#recording.next_save,
    case IsDue andalso not midiio_cli_output_file:is_stream(File) of
        true ->
            {ok, Song, _} = midiio_recorder:song(Recording#recording.recorder),
            Tried =
                case count_messages(Song) of
                    %% All that has come was played while the clock was stopped.
                    0 -> Recording;
                    _ -> save(Song, Events, Recording)
                end,
            Tried#recording{next_save = now_ms() + ?SAVE_MS};
        false ->
            Recording
    end.

save(Song, Events, #recording{file = Before} = Recording) ->
    case midiio_cli_output_file:save(midiio_file:encode(Song), Before) of
        {{ok, _}, File} -> Recording#recording{file = File, saved_events = Events};
        {error, File} -> Recording#recording{file = File}
    end.

now_ms() -> erlang:monotonic_time(millisecond).
