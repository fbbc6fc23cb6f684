%% @private The `clock' command, which sends MIDI clock, or shows the clock that arrives.
%%
%% It leads by playing a silent song with `clock_out'. A player schedules its Stop along with the
%% ticks. A `midiio_clock' would have to be stopped by a timer, and if that came a little late, the
%% receivers would play the first beat of one more bar.
-module(midiio_cli_clock).

-export([run/2]).

-import(midiio_cli_terminal, [or_fail/1, inform/2, usage_error/2]).

-define(DEFAULT_TEMPO, 120).
-define(DEFAULT_TIME_SIGNATURE, {4, 4}).
-define(MICROSECONDS_PER_MINUTE, 60000000).
-define(NS_PER_SECOND, 1000000000).
-define(QUARTERS_PER_WHOLE_NOTE, 4).
%% The silent song has a tick for each 64th note, and lasts for years at the highest tempo.
-define(DIVISION, 16).
-define(END_TICK, (1 bsl 34)).
%% These are the usual values for the last two fields of a time signature.
-define(CLOCKS_PER_CLICK, 24).
-define(THIRTY_SECONDS_PER_QUARTER, 8).
-define(SIXTEENTHS_PER_QUARTER, 4).
-define(STATUS_MS, 100).

-record(display, {
    follower :: midiio_cli_follow:follower(),
    time_signature :: {pos_integer(), pos_integer()},
    %% The last bar that has had its line since the clock began to run.
    printed_bar = none :: pos_integer() | none
}).

-spec run([string()], midiio_cli:flags()) -> ok.
run([], #{follow := Port} = Flags) ->
    case maps:keys(maps:with([tempo, bars, seconds], Flags)) of
        [] -> follow(Port, time_signature(Flags));
        [Flag | _] -> usage_error("--~s can't be used with --follow", [Flag])
    end;
run([Port | _], #{follow := _}) ->
    usage_error("'~ts' is an argument too many; with --follow, clock sends nothing", [Port]);
run([], _) ->
    usage_error("name a port to send to, or one to --follow", []);
run(_, #{bars := _, seconds := _}) ->
    usage_error("--seconds can't be used with --bars", []);
run(Ports, Flags) ->
    lead(Ports, Flags).

time_signature(Flags) -> maps:get('time-signature', Flags, ?DEFAULT_TIME_SIGNATURE).

%%% Leading

lead(Ports, Flags) ->
    Tempo = maps:get(tempo, Flags, ?DEFAULT_TEMPO),
    Outputs = midiio_cli_playback:open_outputs(Ports),
    Outs = lists:uniq([maps:get(Port, Outputs) || Port <- Ports]),
    Options = (end_option(Flags))#{
        song => silent_song(Tempo, time_signature(Flags)),
        output => hd(Outs),
        clock_out => Outs,
        late => skip
    },
    Player = or_fail(midiio_player:start_link(Options)),
    Names = lists:join(", ", lists:map(fun midiio_cli_ports:name/1, Outs)),
    inform("sending clock at ~s to ~ts", [midiio_cli_format:tempo(Tempo), Names]),
    {Ending, none} = midiio_cli_playback:run(Player, Outputs, fun handle_player_event/2, none),
    inform("stopped", []),
    case Ending of
        done -> ok;
        interrupted -> midiio_cli_terminal:exit_if_ctrl_c()
    end.

end_option(#{bars := Bars}) -> #{to => {bar, Bars + 1}};
end_option(#{seconds := Seconds}) -> #{to => round(Seconds * ?NS_PER_SECOND)};
end_option(#{}) -> #{}.

silent_song(Tempo, {Beats, Unit}) ->
    Track = [
        {0, {tempo, round(?MICROSECONDS_PER_MINUTE / Tempo)}},
        {0, {time_signature, Beats, Unit, ?CLOCKS_PER_CLICK, ?THIRTY_SECONDS_PER_QUARTER}},
        {?END_TICK, end_of_track}
    ],
    #{format => 0, division => ?DIVISION, tracks => [Track]}.

handle_player_event(finished, none) ->
    {done, none};
handle_player_event({status, #{position := Position, tempo := Tempo} = Info}, none) ->
    #{bar := Bar, beat_in_bar := Beat} = Info,
    midiio_cli_terminal:status("~s  ~s  ~s", [
        midiio_cli_format:seconds(Position),
        midiio_cli_format:bar(Bar, Beat),
        midiio_cli_format:tempo(Tempo)
    ]),
    {continue, none}.

%%% Following

follow(Port, TimeSignature) ->
    Follower = midiio_cli_follow:start(Port),
    inform("listening to ~ts", [midiio_cli_follow:name(Follower)]),
    watch(#display{follower = Follower, time_signature = TimeSignature}).

watch(#display{follower = Follower} = Display) ->
    receive
        interrupt ->
            midiio_cli_terminal:status("", []),
            midiio_cli_terminal:exit_if_ctrl_c();
        {midi_clock, _, Event} ->
            case midiio_cli_follow:report(Event, Follower) of
                ok -> watch(print_event(Event, Display));
                gone -> midiio_cli_terminal:exit_failed()
            end
    after ?STATUS_MS ->
        show_status(Display),
        watch(Display)
    end.

print_event(Command, Display) when Command =:= start; Command =:= continue; Command =:= stop ->
    midiio_cli_terminal:print_over_status("~s", [Command]),
    Display#display{printed_bar = none};
print_event({song_position, Sixteenths}, Display) ->
    {Bar, Beat} = locate(Sixteenths / ?SIXTEENTHS_PER_QUARTER, Display),
    midiio_cli_terminal:print_over_status("position ~s", [midiio_cli_format:bar(Bar, Beat)]),
    Display;
print_event({beat, Quarters, _}, #display{follower = Follower, printed_bar = Printed} = Display) ->
    show_status(Display),
    case {locate(Quarters, Display), midiio_clock:tempo(midiio_cli_follow:clock(Follower))} of
        {{Bar, Beat}, Tempo} when Bar =/= Printed, Tempo =/= undefined ->
            Texts = [midiio_cli_format:bar(Bar, Beat), midiio_cli_format:tempo(Tempo)],
            midiio_cli_terminal:print_over_status("~s  ~s", Texts),
            Display#display{printed_bar = Bar};
        _ ->
            Display
    end;
print_event(_, Display) ->
    Display.

show_status(#display{follower = Follower} = Display) ->
    #{running := IsRunning, position := Quarters, tempo := Tempo} =
        midiio_clock:info(midiio_cli_follow:clock(Follower)),
    {Bar, Beat} = locate(Quarters, Display),
    Motion =
        case IsRunning of
            true -> "running";
            false -> "stopped"
        end,
    Texts = [Motion, midiio_cli_format:bar(Bar, Beat), midiio_cli_format:tempo(Tempo)],
    midiio_cli_terminal:status("~s  ~s  ~s", Texts).

%% MIDI clock counts only quarter notes, so the bars come from the user's time signature.
locate(Quarters, #display{time_signature = {BeatsInBar, Unit}}) ->
    Beats = floor(max(0, Quarters) * Unit / ?QUARTERS_PER_WHOLE_NOTE),
    {Beats div BeatsInBar + 1, Beats rem BeatsInBar + 1}.
