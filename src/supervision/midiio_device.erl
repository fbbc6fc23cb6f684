%% @private Finds a supervised port's device, the first time and after it has been away.
-module(midiio_device).

-export([new/4, start/1, open/1, changed/3, gone/1, lost/1, forget/1, linger/1]).

-export_type([device/0]).

-record(device, {
    name :: atom(),
    direction :: input | output,
    options :: #{atom() => term()},
    %% It narrows once a whole name has matched, so that "Synth 2" never stands in for "Synth".
    wanted :: midiio_target:checked(),
    twins = midiio_twins:new() :: midiio_twins:twins(),
    key :: midiio_twins:key(),
    %% Whether a device has been open.
    known = false :: boolean(),
    watching = false :: boolean()
}).

-opaque device() :: #device{}.

%% Raises `badarg' as opening would.
-spec new(atom(), input | output, term(), map()) -> device().
new(Name, Direction, Target, Options) ->
    Wanted = midiio_target:check(Target),
    #device{
        name = Name,
        direction = Direction,
        options = midiio_owner:settings(Direction, Target, Options),
        wanted = Wanted,
        key = maps:from_list([Fact || is_map(Wanted), Fact <- identifying(Wanted)])
    }.

identifying(Wanted) -> lists:sublist(maps:to_list(maps:with([serial, socket], Wanted)), 1).

-spec linger(device()) -> timeout().
linger(#device{options = Options}) -> maps:get(linger, Options, 0).

%% In the port's process.
-spec start(device()) -> device().
start(#device{wanted = {virtual, _}} = Device) ->
    Device;
start(#device{name = Name, options = #{backend := Backend}, wanted = Wanted} = Device) ->
    case midiio_claims:recall(Name, {Backend, Wanted}) of
        {Narrowed, Twins, Key} ->
            lost(Device#device{wanted = Narrowed, twins = Twins, key = Key, known = true});
        none ->
            lost(Device)
    end.

%% At the first news of it, so that what appears later did not stand beside it.
-spec gone(device()) -> device().
gone(#device{twins = Twins} = Device) -> save(Device#device{twins = midiio_twins:gone(Twins)}).

-spec lost(device()) -> device().
lost(#device{name = Name, key = Key} = Device) ->
    midiio_claims:declare(Name, {waiting, Key}),
    Device.

-spec forget(device()) -> ok.
forget(#device{name = Name}) -> midiio_claims:forget(Name).

-spec changed(added | removed, midiio:port_info(), device()) -> device().
changed(Change, #{direction := Direction} = Port, #device{direction = Direction} = Device) ->
    save(Device#device{twins = midiio_twins:changed(Change, Port, Device#device.twins)});
changed(_, _, Device) ->
    Device.

%% From the first call on, the caller hears of ports that come and go.
-spec open(device()) -> {{ok, reference()} | {error, midiio:reason()}, device()}.
open(#device{wanted = {virtual, _} = Virtual} = Device) ->
    {open(Virtual, Device), Device};
open(Unwatched) ->
    #device{direction = Direction, options = #{backend := Backend, wire := Wire}} =
        Device = catch_up(watch(Unwatched)),
    case midiio_nif:rank(Backend, Direction, (sought(Device))#{wire => Wire}) of
        {ok, Ranked} -> connect(Ranked, Device);
        {error, _} = Error -> {Error, Device}
    end.

open(Target, #device{name = Name, direction = Direction, options = Options}) ->
    midiio_owner:open(Direction, Target, Options, #{served => Name}).

watch(#device{watching = true} = Device) -> Device;
watch(#device{options = #{backend := Backend}} = Device) ->
    Device#device{watching = midiio_nif:watch(Backend) =:= ok}.

%% News that is older than the next listing must not be taken for what follows it.
catch_up(Device) ->
    receive
        {midi_ports, Change, Port} -> catch_up(changed(Change, Port, Device))
    after 0 -> Device
    end.

%% A listed port may have another id and socket by now, but not another serial.
sought(#device{wanted = #{id := _, exact := _} = Listed}) -> maps:with([exact, serial], Listed);
sought(#device{wanted = Wanted}) -> Wanted.

connect(Ranked, #device{name = Name} = Device) ->
    case choose(Ranked, Device) of
        [{Closeness, Port}] = Chosen ->
            %% Of two ports that choose at the same moment, at least one sees the other's claim.
            midiio_claims:declare(Name, {holding, midiio_twins:key(Port)}),
            case choose(Ranked, Device) =:= Chosen andalso open(Port, Device) of
                {ok, _} = Opened -> {Opened, found(Closeness, Port, Ranked, Device)};
                {error, _} = Error -> {Error, lost(Device)};
                false -> {{error, {not_found, names(Ranked)}}, lost(Device)}
            end;
        [] ->
            {{error, {not_found, names(Ranked)}}, Device};
        Several ->
            {{error, {ambiguous, names(Several)}}, Device}
    end.

names(Ranked) -> [Name || {_, #{name := Name}} <- Ranked].

choose(Ranked, #device{name = Name, twins = Twins} = Device) ->
    Fitting = [Port || {Closeness, Port} <- Ranked, Closeness =/= nil],
    Likeliest = midiio_twins:choose(Fitting, midiio_claims:rivals(Name), Twins),
    Scored = [
        {score(Closeness, Port, Device), Entry}
     || {Closeness, Port} = Entry <- Ranked, lists:member(Port, Likeliest)
    ],
    [Entry || {Score, Entry} <- Scored, Score =:= element(1, lists:min(Scored))].

score(_, #{id := Id, device := Facts}, #device{wanted = #{id := Listed} = Wanted}) ->
    {maps:find(socket, Facts) =/= maps:find(socket, Wanted), Id =/= Listed};
score(Closeness, _, _) ->
    maps:get(Closeness, #{exact => 0, whole => 1}, 2).

found(Closeness, #{name := Name} = Port, Ranked, #device{wanted = Wanted} = Device) ->
    %% No more of a name is kept than the target gave: some programs put their pid in the rest.
    Narrowed =
        case {maps:take(part, Wanted), Closeness} of
            {error, _} when is_map_key(id, Wanted) -> #{exact => Name};
            {{_, Facts}, exact} -> Facts#{exact => Name};
            {{Part, Facts}, _} when Closeness =/= part -> Facts#{ending => Part};
            _ -> Wanted
        end,
    Twins = midiio_twins:found(Port, [Other || {_, Other} <- Ranked], Device#device.twins),
    Key = midiio_twins:key(Port),
    save(Device#device{wanted = Narrowed, twins = Twins, key = Key, known = true}).

save(#device{known = false} = Device) ->
    Device;
save(#device{name = Name, wanted = Wanted, twins = Twins, key = Key} = Device) ->
    midiio_claims:save(Name, {Wanted, Twins, Key}),
    Device.
