%% @private Runs a player to its end for the `play' and `clock' commands. However that end comes,
%% the player is stopped and the outputs are closed, so no note is left sounding and every receiver
%% of the clock gets a Stop.
-module(midiio_cli_playback).

-export([open_outputs/1, run/4]).

-export_type([outputs/0, event/0]).

-import(midiio_cli_terminal, [fail/2, inform/2]).

-define(STATUS_MS, 100).

%% Maps each argument that names a port to its output.
-type outputs() :: #{string() => reference()}.
%% `status' comes periodically, with the player's information.
-type event() ::
    midiio_player:event() | {status, midiio_player:info()} | {clock, midiio_clock:event()}.
%% A handler returns `done' when the command has played all that it wants to.
-type handler(State) :: fun((event(), State) -> {continue | done, State}).

%% Arguments that name the same port share an output. Otherwise its messages could change their
%% order, and it would get every tick of the clock twice.
-spec open_outputs([string()]) -> outputs().
open_outputs(Arguments) -> lists:foldl(fun open_output/2, #{}, lists:uniq(Arguments)).

open_output(Argument, Outputs) ->
    Out = midiio_cli_ports:open(output, Argument, #{}),
    case [Open || Open <- maps:values(Outputs), id(Open) =:= id(Out)] of
        [] ->
            Outputs#{Argument => Out};
        [Open | _] ->
            ok = midiio:close(Out),
            Outputs#{Argument => Open}
    end.

id(Out) -> maps:get(id, midiio:info(Out)).

%% Plays, and passes the events to the handler. The player must have the option `late => skip'. An
%% error or a dropped message ends the program.
-spec run(pid(), outputs(), handler(State), State) -> {done | interrupted, State}.
run(Player, Outputs, Handler, State) ->
    Outs = lists:uniq(maps:values(Outputs)),
    forward_range_warnings(),
    Result =
        try
            ok = midiio_player:play(Player),
            schedule_status(),
            loop(Player, Outs, Handler, State)
        after
            stop(Player, Outs)
        end,
    case Result of
        {done, _} -> lists:foreach(fun check_drops/1, Outs);
        {interrupted, _} -> ok
    end,
    Result.

loop(Player, Outs, Handler, Before) ->
    case next_event(Player, Outs) of
        interrupt ->
            {interrupted, Before};
        Event ->
            case Handler(Event, Before) of
                {continue, State} -> loop(Player, Outs, Handler, State);
                {done, State} -> {done, State}
            end
    end.

next_event(Player, Outs) ->
    receive
        interrupt ->
            interrupt;
        status ->
            schedule_status(),
            {status, midiio_player:info(Player)};
        {midi_player, Player, {error, {late, _}}} ->
            %% The total is printed at the end, so that a slow machine doesn't fill a log.
            next_event(Player, Outs);
        {midi_player, Player, {error, Reason}} ->
            check_connections(Outs),
            fail("~ts", [format(Reason)]);
        {midi_player, Player, Event} ->
            Event;
        {midi_clock, _, Event} ->
            {clock, Event};
        {midi_event, Out, {Change, _} = Event} when Change =:= peer_joined; Change =:= peer_left ->
            inform("~ts: ~ts", [midiio_cli_ports:name(Out), midiio_cli_network:describe(Event)]),
            next_event(Player, Outs);
        {midi_event, _, _} ->
            check_connections(Outs),
            next_event(Player, Outs);
        {warning, Text} ->
            inform("midiio: ~ts", [Text]),
            next_event(Player, Outs)
    end.

schedule_status() ->
    _ = erlang:send_after(?STATUS_MS, self(), status),
    ok.

check_connections(Outs) ->
    case {Outs, [Out || Out <- Outs, not maps:get(connected, midiio:info(Out))]} of
        {_, []} -> ok;
        {[_], _} -> fail("~ts", [format(disconnected)]);
        {_, [Out | _]} -> fail("~ts: ~ts", [midiio_cli_ports:name(Out), format(disconnected)])
    end.

stop(Player, Outs) ->
    #{late := Late} = midiio_player:info(Player),
    ok = midiio_player:stop(Player),
    lists:foreach(fun midiio:close/1, Outs),
    case Late of
        0 -> ok;
        _ -> inform("midiio: ~ts", [format({late, Late})])
    end.

check_drops(Out) ->
    case maps:to_list(maps:get(drops_by_reason, midiio:info(Out))) of
        [] -> ok;
        [{Reason, Count} | _] -> fail("~ts", [format({dropped, Reason, Count})])
    end.

format(Reason) -> midiio:format_error(Reason).

%% A player only logs that notes have been transposed out of range, at most once a minute. The tool
%% has no log, so this filter passes that report to the main process, and discards all others.
forward_range_warnings() ->
    ok = logger:add_primary_filter(?MODULE, {fun forward_range_warning/2, self()}),
    ok = logger:set_primary_config(level, warning).

forward_range_warning(#{msg := {report, #{event := out_of_range}}}, Main) ->
    Main ! {warning, "notes that --transpose takes beyond the keys 0 to 127 are left out"},
    stop;
forward_range_warning(_, _) ->
    stop.
