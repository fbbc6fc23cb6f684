%% @private No child depends on another's state: subscriptions are in a table that lives here.
-module(midiio_sup).
-behaviour(supervisor).

-export([start_link/1]).
-export([init/1]).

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
    Children = [
        #{id => midiio_pg, start => {midiio_subscriptions, start_scope, []}, modules => [pg]},
        #{id => midiio_subscriber_monitor, start => {midiio_subscriber_monitor, start_link, []}}
        | Ports
    ],
    %% A device never causes a restart, so the limit only has to catch a child that can't run.
    {ok, {#{strategy => one_for_one, intensity => 20 + 5 * length(Ports), period => 1}, Children}}.
