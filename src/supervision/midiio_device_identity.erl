%% @private Recognises a supervised port's own device among devices of the same name. This is a pure
%% data structure, which `midiio_device_finder' keeps up to date.
%%
%% Two devices of one model have the same name, and cheap ones often have the same serial number.
%% A device can also come back in another socket, which is the place where it is plugged in. So an
%% identity remembers the port that was opened, and which other devices were present with it.
%% `choose/3' rules out those others and the devices that other supervised ports claim. Among the
%% rest it prefers the same serial number, and then the same socket.
%%
%% A port here is an entry in the backend's listing, and our own port is the one last opened.
-module(midiio_device_identity).

-export([new/0, key/1, opened/3, port_changed/3, disconnected/1, choose/3, best_ranked/1]).

-export_type([identity/0, key/0, claim/0]).

-define(MAX_SIBLINGS, 64).

%% These rank how likely a port is to be our own. A lower rank is better.
-define(SAME_KEY, 0).
-define(SAME_SERIAL, 1).
-define(SAME_SOCKET, 2).
%% Nothing shows that the port is our own, but nothing rules it out.
-define(REPLACEMENT, 3).

-record(identity, {
    %% The port that was opened last, and whether it is still there.
    own = none :: midiio:port_info() | none,
    present = false :: boolean(),
    %% The ports that were present together with our own, and have not been removed since.
    coexisting = [] :: [midiio:port_info()],
    %% The other devices of our name that were present together with our own, newest first. They are
    %% remembered while they are unplugged.
    siblings = [] :: [midiio:device()]
}).

-opaque identity() :: #identity{}.
%% Hardware is identified by its `device' map, which has properties such as `serial' and `socket'.
%% A port that a program has created has none, and is identified by its id, name and direction.
-type key() :: #{atom() => term()}.
%% The device that a supervised port holds, or is waiting for.
-type claim() :: {holding | waiting, key()}.

-spec new() -> identity().
new() -> #identity{}.

-spec key(midiio:port_info()) -> key().
key(#{device := Device}) when map_size(Device) > 0 -> Device;
key(Port) -> maps:with([id, name, direction], Port).

%% Records that `Own' has been opened, while the ports in `All' were present.
-spec opened(midiio:port_info(), All :: [midiio:port_info()], identity()) -> identity().
opened(Own, All, #identity{siblings = Siblings}) ->
    Others = All -- [Own],
    Identity = #identity{
        own = Own, present = true, coexisting = Others, siblings = Siblings -- [key(Own)]
    },
    lists:foldl(fun remember_if_sibling/2, Identity, Others).

-spec port_changed(added | removed, midiio:port_info(), identity()) -> identity().
port_changed(Change, Own, #identity{own = Own} = Identity) ->
    Identity#identity{present = Change =:= added};
port_changed(removed, Port, #identity{coexisting = Coexisting} = Identity) ->
    Identity#identity{coexisting = Coexisting -- [Port]};
port_changed(added, Port, #identity{present = true, coexisting = Coexisting} = Identity) ->
    remember_if_sibling(Port, Identity#identity{coexisting = [Port | Coexisting -- [Port]]});
port_changed(added, _, Identity) ->
    Identity.

%% Records that our own port has gone. A `removed' event may never say so, because a backend that is
%% polled reports nothing about a port that came and went between two polls.
-spec disconnected(identity()) -> identity().
disconnected(Identity) -> Identity#identity{present = false}.

remember_if_sibling(
    #{name := Name, device := Device}, #identity{own = #{name := Name} = Own} = Identity
) when map_size(Device) > 0 ->
    case lists:member(Device, [key(Own) | Identity#identity.siblings]) of
        true -> Identity;
        false -> add_sibling(Device, Identity)
    end;
remember_if_sibling(_, Identity) ->
    Identity.

%% If the new device differs from an unplugged sibling only in its socket, then that sibling has
%% been moved, and its old entry is dropped.
add_sibling(Device, #identity{siblings = Siblings, coexisting = Coexisting} = Identity) ->
    Unplugged = Siblings -- lists:map(fun key/1, Coexisting),
    Kept =
        case lists:search(fun(Old) -> equal_but_for_socket(Old, Device) end, Unplugged) of
            {value, Moved} -> lists:delete(Moved, Siblings);
            false -> Siblings
        end,
    Identity#identity{siblings = lists:sublist([Device | Kept], ?MAX_SIBLINGS)}.

%% Returns those of the ports that are the likeliest to be our own. Before the first opening there
%% is nothing to judge by, so it returns them all.
-spec choose([midiio:port_info()], [claim()], identity()) -> [midiio:port_info()].
choose(Ports, _, #identity{own = none}) ->
    Ports;
choose(Ports, Claims, #identity{own = Own, coexisting = Coexisting, siblings = Siblings}) ->
    OwnKey = key(Own),
    HeldKeys = [Key || {holding, Key} <- Claims],
    %% The foreign keys are those known to belong to other devices or to other supervised ports.
    ForeignKeys = lists:usort(Siblings ++ [Key || {_, Key} <- Claims]) -- [OwnKey],
    Unplugged = ForeignKeys -- lists:map(fun key/1, Ports),
    Ranked = [
        {rank(key(Port), OwnKey, HeldKeys, ForeignKeys, Unplugged), Port}
     || Port <- Ports -- Coexisting
    ],
    best_ranked([Entry || {Rank, _} = Entry <- Ranked, Rank =/= excluded]).

%% Returns all the items that share the lowest rank.
-spec best_ranked([{Rank :: term(), Item}]) -> [Item].
best_ranked([]) ->
    [];
best_ranked(Ranked) ->
    {Best, _} = lists:min(Ranked),
    [Item || {Rank, Item} <- Ranked, Rank =:= Best].

%% Only a program's key has an id. A program never replaces hardware that has a socket.
rank(#{id := Id} = Program, OwnKey, HeldKeys, ForeignKeys, _) ->
    IsForeign = lists:member(Program, HeldKeys ++ ForeignKeys),
    case OwnKey of
        _ when IsForeign -> excluded;
        #{socket := _} -> excluded;
        #{id := Id} -> ?SAME_KEY;
        #{} -> ?REPLACEMENT
    end;
rank(OwnKey, OwnKey, _, _, _) ->
    ?SAME_KEY;
rank(Device, OwnKey, HeldKeys, ForeignKeys, Unplugged) ->
    SameSerial = have_same(serial, Device, OwnKey),
    SameSocket = have_same(socket, Device, OwnKey),
    IsForeign = lists:member(Device, HeldKeys ++ ForeignKeys),
    MayBeMovedForeign = lists:any(fun(Key) -> equal_but_for_socket(Key, Device) end, Unplugged),
    FitsForeignKey = lists:any(fun(Key) -> fits_key(Device, Key) end, ForeignKeys),
    if
        IsForeign; MayBeMovedForeign -> excluded;
        SameSerial -> ?SAME_SERIAL;
        FitsForeignKey -> excluded;
        SameSocket -> ?SAME_SOCKET;
        true -> ?REPLACEMENT
    end.

%% A supervised port that has not yet opened a device claims at most a serial or a socket, so a key
%% can describe a device without being equal to the device's key.
fits_key(Device, #{serial := _} = Key) -> have_same(serial, Key, Device);
fits_key(Device, Key) -> map_size(Key) =:= 1 andalso have_same(socket, Key, Device).

have_same(Field, First, Second) ->
    is_map_key(Field, First) andalso maps:find(Field, First) =:= maps:find(Field, Second).

equal_but_for_socket(First, Second) -> maps:remove(socket, First) =:= maps:remove(socket, Second).
