%% @private The application's supervisor. Its children are the `pg' scope of the subscribers, the
%% subscriber monitor, and the supervised ports from the application's settings.
%%
%% The supervisor itself owns the ETS tables of subscriptions, claims and ports. No child therefore
%% depends on the state of another, and each can restart alone.
-module(midiio_sup).
-behaviour(supervisor).

-export([start_link/1]).
-export([init/1]).

%% A missing device never causes a restart, so the limit only has to catch a child that can't run.
-define(RESTARTS_PER_SECOND, 20).
-define(EXTRA_RESTARTS_PER_PORT, 5).

-spec start_link([supervisor:child_spec()]) -> {ok, pid()} | {error, term()}.
start_link(Ports) ->
    case supervisor:start_link({local, ?MODULE}, ?MODULE, Ports) of
        ignore -> {error, ignore};
        Result -> Result
    end.

-spec init([supervisor:child_spec()]) -> {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init(Ports) ->
    midiio_subscriptions:create_table(),
    midiio_claims:create_table(),
    midiio_port_table:create_table(),
    Children = [
        #{id => midiio_pg, start => {midiio_subscriptions, start_scope, []}, modules => [pg]},
        #{id => midiio_subscriber_monitor, start => {midiio_subscriber_monitor, start_link, []}}
        | Ports
    ],
    Intensity = ?RESTARTS_PER_SECOND + ?EXTRA_RESTARTS_PER_PORT * length(Ports),
    {ok, {#{strategy => one_for_one, intensity => Intensity, period => 1}, Children}}.
