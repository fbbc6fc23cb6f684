%% @private Finds and opens the device of a supervised port, at first and after each disconnection.
%%
%% In this module a server is a `midiio_port' process, and a port is an entry in the backend's
%% listing. The target is the user's description of the port to open, such as a part of its name.
%% A claim tells the other servers which device this one holds or is waiting for.
%%
%% A finder is part of a server's state. Its functions run in the server, which calls `start/1'
%% first and `stop/1' last. The server calls `open/1' until it succeeds, and passes on every
%% hot-plug event with `port_changed/3'. When the device disconnects, the server calls
%% `disconnected/1' at once, and `release/1' after it has closed the device.
%%
%% The NIF says which ports match the target. `midiio_device_identity' then says which of those can
%% be the device that was open before, given the other servers' claims in `midiio_claims'.
-module(midiio_device_finder).

-export([new/2, set_options/2]).
-export([start/1, open/1, port_changed/3, disconnected/1, release/1, stop/1, discard/1]).

-export_type([finder/0]).

-record(finder, {
    server_name :: atom(),
    direction :: input | output,
    %% The options of `midiio:open_input/2' or `midiio:open_output/2', with their defaults.
    options :: #{atom() => term()},
    %% The target, which `target_for_reopening/3' replaces once a device has been opened.
    target :: midiio_target:checked(),
    %% What is known about the last opened device, to tell it from others of the same name.
    identity = midiio_device_identity:new() :: midiio_device_identity:identity(),
    %% The properties of the device that the server claims while it is waiting.
    awaited_key :: midiio_device_identity:key(),
    has_opened = false :: boolean(),
    hotplug_subscribed = false :: boolean()
}).

-opaque finder() :: #finder{}.

-spec new(atom(), midiio_port_table:settings()) -> finder().
new(ServerName, #{direction := Direction, target := Target, options := Options}) ->
    Checked = midiio_target:check(Target),
    #finder{
        server_name = ServerName,
        direction = Direction,
        options = Options,
        target = Checked,
        awaited_key = initial_key(Checked)
    }.

%% Until it has opened a device, a server can claim only what its target says about one. The
%% `socket' is the place where a device is plugged in, such as a USB connector.
initial_key(#{serial := Serial}) -> #{serial => Serial};
initial_key(#{socket := Socket}) -> #{socket => Socket};
initial_key(_) -> #{}.

%% Sets the options with which the device is opened from now on. The backend must stay the same.
-spec set_options(#{atom() => term()}, finder()) -> finder().
set_options(Options, Finder) -> Finder#finder{options = Options}.

%% Registers the server as waiting for its device. After a crash, it also restores the checkpoint.
%% A virtual port is created rather than found, so it needs no claim.
-spec start(finder()) -> finder().
start(#finder{target = {virtual, _}} = Finder) ->
    Finder;
start(#finder{server_name = ServerName, target = Target} = Finder) ->
    #finder{options = #{backend := Backend}} = Finder,
    Checkpoint = midiio_claims:register_port(ServerName, {Backend, Target}),
    release(restore_checkpoint(Checkpoint, Finder)).

%% Removes the server's claim and checkpoint, so that a later server of this name starts afresh.
-spec stop(finder()) -> ok.
stop(#finder{server_name = ServerName}) -> midiio_claims:unregister_port(ServerName).

%% Stops the finder of a server that goes on with another one. This also ends the hot-plug events,
%% which the next finder would mistake for those of its own backend.
-spec discard(finder()) -> ok.
discard(#finder{options = Options} = Finder) ->
    ok = midiio_nif:unwatch(Options),
    stop(apply_pending_changes(Finder)).

%% Records that the device has disconnected. A port that is added while the device counts as present
%% is taken for another device. So this must not wait until the server has closed the device, which
%% may have been plugged in again by then.
-spec disconnected(finder()) -> finder().
disconnected(#finder{identity = Identity} = Finder) ->
    save_checkpoint(Finder#finder{identity = midiio_device_identity:disconnected(Identity)}).

%% Sets the claim to `waiting', which tells the other servers that this one holds no device.
-spec release(finder()) -> finder().
release(#finder{server_name = ServerName, awaited_key = Key} = Finder) ->
    midiio_claims:set_claim(ServerName, {waiting, Key}),
    Finder.

-spec port_changed(added | removed, midiio:port_info(), finder()) -> finder().
port_changed(Change, #{direction := Direction} = Port, #finder{direction = Direction} = Finder) ->
    Identity = midiio_device_identity:port_changed(Change, Port, Finder#finder.identity),
    save_checkpoint(Finder#finder{identity = Identity});
port_changed(_, _, Finder) ->
    Finder.

%% Tries once to open the device. Unless the target is virtual, this also subscribes the caller to
%% the backend's hot-plug events, which are `midi_ports' messages.
-spec open(finder()) -> {{ok, reference()} | {error, midiio:reason()}, finder()}.
open(#finder{target = {virtual, _} = Virtual} = Finder) ->
    {open_target(Virtual, Finder), Finder};
open(#finder{direction = Direction, options = #{wire := Wire} = Options} = Finder0) ->
    Finder = apply_pending_changes(subscribe_to_hotplug(Finder0)),
    Query = to_query(Finder#finder.target),
    %% The `wire' matters because `ump' prefers a MIDI 2.0 endpoint to the ports of its groups.
    case midiio_nif:rank_ports(Options, Direction, Query#{wire => Wire}) of
        {ok, Candidates} -> open_best(Candidates, Finder);
        {error, _} = Error -> {Error, Finder}
    end.

%% If subscribing fails, the next `open/1' tries again.
subscribe_to_hotplug(#finder{hotplug_subscribed = true} = Finder) ->
    Finder;
subscribe_to_hotplug(#finder{options = Options} = Finder) ->
    Finder#finder{hotplug_subscribed = midiio_nif:watch(Options) =:= ok}.

%% The events in the mailbox are older than the listing that follows. If they were handled after it,
%% they would be mistaken for newer changes.
apply_pending_changes(Finder) ->
    receive
        {midi_ports, Change, Port} -> apply_pending_changes(port_changed(Change, Port, Finder))
    after 0 -> Finder
    end.

%% A target has both an `id' and an `exact' name only if the user took it from a listing. That port
%% may have another id and socket by now, but it keeps its name and serial.
to_query(#{id := _, exact := _} = ListedPort) -> maps:with([exact, serial], ListedPort);
to_query(Target) -> Target.

%% Each listed port is a candidate, as `{Quality, Port}'. The quality is a
%% `midiio_target:match_quality()', or `nil' if the port doesn't match the query.
open_best(Candidates, Finder) ->
    case best_candidates(Candidates, Finder) of
        [Best] -> claim_and_open(Best, Candidates, Finder);
        [] -> {{error, {not_found, names(Candidates)}}, Finder};
        Several -> {{error, {ambiguous, names(Several)}}, Finder}
    end.

%% The choice is repeated after the claim has been written. If two servers choose one device at the
%% same moment, at least one of them therefore sees the other's claim.
claim_and_open({_, Port} = Best, Candidates, #finder{server_name = ServerName} = Finder) ->
    midiio_claims:set_claim(ServerName, {holding, midiio_device_identity:key(Port)}),
    Result =
        case best_candidates(Candidates, Finder) of
            [Best] -> open_target(Port, Finder);
            _ -> {error, {not_found, names(Candidates)}}
        end,
    case Result of
        {ok, _} -> {Result, record_opened(Best, Candidates, Finder)};
        {error, _} -> {Result, release(Finder)}
    end.

%% The `served' setting lets `midiio_port_client' and tracks find the opened port in the NIF.
open_target(Target, #finder{server_name = ServerName, direction = Direction, options = Options}) ->
    midiio_owner:open(Direction, Target, Options, #{served => ServerName}).

names(Candidates) -> [Name || {_, #{name := Name}} <- Candidates].

%% The identity of the device counts first, and the closeness to the target breaks a tie.
best_candidates(Candidates, Finder) ->
    #finder{server_name = ServerName, target = Target, identity = Identity} = Finder,
    Matching = [Port || {Quality, Port} <- Candidates, Quality =/= nil],
    Claims = midiio_claims:competing_claims(ServerName),
    Likeliest = midiio_device_identity:choose(Matching, Claims, Identity),
    midiio_device_identity:best_ranked([
        {rank(Candidate, Target), Candidate}
     || {_, Port} = Candidate <- Candidates, lists:member(Port, Likeliest)
    ]).

%% A lower rank is better, and `false' is lower than `true'. So a target with an id prefers the same
%% socket, and then the same id.
rank({_, #{id := Id, device := Device}}, #{id := TargetId} = Target) ->
    {maps:find(socket, Device) =/= maps:find(socket, Target), Id =/= TargetId};
rank({exact, _}, _) ->
    0;
rank({whole, _}, _) ->
    1;
rank(_, _) ->
    2.

record_opened({Quality, #{name := Name} = Port}, Candidates, Finder) ->
    AllPorts = [Other || {_, Other} <- Candidates],
    save_checkpoint(Finder#finder{
        target = target_for_reopening(Finder#finder.target, Quality, Name),
        identity = midiio_device_identity:opened(Port, AllPorts, Finder#finder.identity),
        awaited_key = midiio_device_identity:key(Port),
        has_opened = true
    }).

%% Returns the target to use after a port called `Name' has matched with the given quality. The key
%% of a target's name is the worst quality that it accepts, and a user's name starts as `part'.
%%
%% After a match that was better than a substring, a substring is no longer accepted, so that
%% "Synth 2" never replaces "Synth". The user's text is kept rather than the full `Name', because
%% some programs put their process id in the rest of it. An id can change, so it gives way to
%% `Name', and the identity tells ports of that name apart.
target_for_reopening(#{part := _} = Target, exact, Name) ->
    maps:put(exact, Name, maps:remove(part, Target));
target_for_reopening(#{part := _} = Target, part, _) ->
    Target;
target_for_reopening(#{part := Part} = Target, _WholeOrEnding, _) ->
    maps:put(ending, Part, maps:remove(part, Target));
target_for_reopening(#{id := _}, _, Name) ->
    #{exact => Name};
target_for_reopening(Target, _, _) ->
    Target.

%% A checkpoint is what a server needs to return to the same device after a crash.
save_checkpoint(#finder{has_opened = false} = Finder) ->
    Finder;
save_checkpoint(#finder{server_name = ServerName} = Finder) ->
    #finder{target = Target, identity = Identity, awaited_key = Key} = Finder,
    midiio_claims:save_checkpoint(ServerName, {Target, Identity, Key}),
    Finder.

restore_checkpoint({Target, Identity, Key}, Finder) ->
    Finder#finder{target = Target, identity = Identity, awaited_key = Key, has_opened = true};
restore_checkpoint(none, Finder) ->
    Finder.
