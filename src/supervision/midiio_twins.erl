%% @private Tells a supervised port's own device from its namesakes.
-module(midiio_twins).

-export([new/0, found/3, changed/3, gone/1, choose/3, key/1]).

-export_type([twins/0, key/0, rival/0]).

%% Devices of the same name that are remembered while they are away.
-define(MAX_SIBLINGS, 64).

-record(twins, {
    own = none :: midiio:port_info() | none,
    present = false :: boolean(),
    %% Ports that were there beside our own, and still are.
    stayers = [] :: [midiio:port_info()],
    siblings = [] :: [midiio:device()]
}).

-opaque twins() :: #twins{}.
%% A device is known by its facts, and a program by its id and name.
-type key() :: #{atom() => term()}.
%% What another supervised port holds, or waits for.
-type rival() :: {holding | waiting, key()}.

-spec new() -> twins().
new() -> #twins{}.

-spec key(midiio:port_info()) -> key().
key(#{device := Device}) when map_size(Device) > 0 -> Device;
key(Port) -> maps:with([id, name, direction], Port).

-spec found(midiio:port_info(), All :: [midiio:port_info()], twins()) -> twins().
found(Own, All, #twins{siblings = Siblings}) ->
    Alone = #twins{own = Own, present = true, siblings = Siblings -- [key(Own)]},
    Others = All -- [Own],
    lists:foldl(fun remember/2, Alone#twins{stayers = Others}, Others).

-spec changed(added | removed, midiio:port_info(), twins()) -> twins().
changed(Change, Own, #twins{own = Own} = Twins) ->
    Twins#twins{present = Change =:= added};
changed(removed, Port, #twins{stayers = Stayers} = Twins) ->
    Twins#twins{stayers = Stayers -- [Port]};
changed(added, Port, #twins{present = true, stayers = Stayers} = Twins) ->
    remember(Port, Twins#twins{stayers = [Port | Stayers -- [Port]]});
changed(added, _, Twins) ->
    Twins.

%% A backend that is polled tells nothing of a port that came and went between two polls.
-spec gone(twins()) -> twins().
gone(Twins) -> Twins#twins{present = false}.

%% A sibling that looks like one that is away is that one, in another socket.
remember(#{name := Name, device := Device}, #twins{own = #{name := Name} = Own} = Twins) when
    map_size(Device) > 0
->
    #twins{siblings = Siblings, stayers = Stayers} = Twins,
    Moved = [Old || Old <- Siblings -- lists:map(fun key/1, Stayers), look_alike(Old, Device)],
    case lists:member(Device, [key(Own) | Siblings]) of
        true -> Twins;
        false ->
            Kept = Siblings -- lists:sublist(Moved, 1),
            Twins#twins{siblings = lists:sublist([Device | Kept], ?MAX_SIBLINGS)}
    end;
remember(_, Twins) ->
    Twins.

%% Those of the ports that are likeliest to be our own. Only a single one is opened.
-spec choose([midiio:port_info()], [rival()], twins()) -> [midiio:port_info()].
choose(Ports, _, #twins{own = none}) ->
    Ports;
choose(Ports, Rivals, #twins{own = Own, stayers = Stayers, siblings = Siblings}) ->
    Mine = key(Own),
    Held = [Key || {holding, Key} <- Rivals],
    Others = lists:usort(Siblings ++ [Key || {_, Key} <- Rivals]) -- [Mine],
    Away = Others -- lists:map(fun key/1, Ports),
    Ranked = [
        {Rank, Port}
     || Port <- Ports -- Stayers,
        Rank <- [rank(key(Port), Mine, Held, Others, Away)],
        Rank =/= never
    ],
    [Port || {Rank, Port} <- Ranked, Rank =:= element(1, lists:min(Ranked))].

rank(#{id := Id} = Program, Mine, Held, Others, _) ->
    IsMine = maps:get(id, Mine, none) =:= Id,
    case lists:member(Program, Held ++ Others) orelse is_map_key(socket, Mine) of
        true -> never;
        false when IsMine -> 0;
        false -> 3
    end;
rank(Mine, Mine, _, _, _) ->
    0;
rank(Device, Mine, Held, Others, Away) ->
    {Serial, Socket} = {same(serial, Device, Mine), same(socket, Device, Mine)},
    Theirs =
        lists:member(Device, Held ++ Others) orelse
            lists:any(fun(Other) -> look_alike(Other, Device) end, Away) orelse
            (not Serial andalso lists:any(fun(Other) -> is_claim(Other, Device) end, Others)),
    if
        Theirs -> never;
        Serial -> 1;
        Socket -> 2;
        true -> 3
    end.

same(Fact, First, Second) ->
    is_map_key(Fact, First) andalso maps:find(Fact, First) =:= maps:find(Fact, Second).

look_alike(First, Second) -> maps:remove(socket, First) =:= maps:remove(socket, Second).

%% A target may name no more than a socket.
is_claim(#{serial := _} = Other, Device) -> same(serial, Other, Device);
is_claim(Other, Device) -> map_size(Other) =:= 1 andalso same(socket, Other, Device).
