%% @private The option `--follow', which `play', `clock' and `record' share. It starts a clock that
%% follows an input, and tells the user of that clock's faults.
-module(midiio_cli_follow).

-export([start/1, start_if_asked/1, option/2, announce/1, report/2, clock/1, name/1]).

-export_type([follower/0]).

-import(midiio_cli_terminal, [or_fail/2, inform/2]).

-opaque follower() :: {Clock :: pid(), PortName :: binary()}.

%% The caller then receives the clock's events, and passes them to `report/2'.
-spec start(string()) -> follower().
start(Port) ->
    In = midiio_cli_ports:open(input, Port, #{active => false}),
    Clock = or_fail(midiio_clock:start_link(#{input => In}), Port),
    ok = midiio_clock:subscribe(Clock),
    midiio_cli_network:report_peers(In),
    {Clock, midiio_cli_ports:name(In)}.

-spec start_if_asked(midiio_cli:flags()) -> follower() | none.
start_if_asked(#{follow := Port}) -> start(Port);
start_if_asked(#{}) -> none.

%% Returns the option that gives the clock to a player or a recorder.
-spec option(follow | clock, follower() | none) -> map().
option(_, none) -> #{};
option(Key, {Clock, _}) -> #{Key => Clock}.

-spec announce(follower() | none) -> ok.
announce(none) -> ok;
announce({_, Name}) -> inform("waiting for a Start from ~ts", [Name]).

-spec clock(follower()) -> pid().
clock({Clock, _}) -> Clock.

-spec name(follower()) -> binary().
name({_, Name}) -> Name.

%% Prints the event if it is a fault. Returns `gone' if the clock will never run again.
-spec report(midiio_clock:event(), follower()) -> ok | gone.
report({error, disconnected}, {_, Name}) ->
    inform("midiio: ~ts: ~ts", [Name, midiio:format_error(disconnected)]),
    gone;
report({error, timeout}, {_, Name}) ->
    inform("the clock from ~ts has fallen silent without a Stop; waiting for it", [Name]);
report({error, Reason}, {_, Name}) ->
    inform("~ts: ~ts", [Name, midiio:format_error(Reason)]);
report(_, _) ->
    ok.
