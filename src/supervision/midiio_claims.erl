%% @private A table of the device that each supervised port on this node holds or is waiting for.
%% `midiio_device_finder' consults it, so that a port which reconnects doesn't take the device of
%% another port.
%%
%% In this module a port is always a supervised port. A claim is not a lock: it only guides the
%% other ports' choice of a device.
%%
%% Each port writes only its own entry. The entry survives a crash of the port, and holds a
%% checkpoint from which the restarted process recognises its device.
%%
%% A port under another supervisor may outlive the application, and with it the table. While the
%% table is missing, writes do nothing and no port has a competitor.
-module(midiio_claims).

-export([create_table/0, register_port/2, set_claim/2, save_checkpoint/2, unregister_port/1]).
-export([competing_claims/1]).

-export_type([configured_target/0]).

-define(TABLE, ?MODULE).

%% The backend and the target with which a port was started or retargeted.
-type configured_target() :: {midiio:backend(), midiio_target:checked()}.

-record(entry, {
    name :: atom(),
    pid :: pid(),
    target :: configured_target(),
    claim = none :: midiio_device_identity:claim() | none,
    %% The ports that have held the same device at the same time as this one. Each has its target,
    %% because a port that moves to another target no longer shares the device.
    shared_with = [] :: [{atom(), configured_target()}],
    %% Only `midiio_device_finder' knows what a checkpoint contains.
    checkpoint = none :: term()
}).

-spec create_table() -> ok.
create_table() ->
    ?TABLE = ets:new(?TABLE, [public, named_table, {keypos, #entry.name}]),
    ok.

%% Creates the entry of the calling port. If a port with the same name and target has crashed, the
%% caller takes over its entry and gets its checkpoint.
-spec register_port(atom(), configured_target()) -> term() | none.
register_port(Name, Target) ->
    Entry =
        case entries() of
            #{Name := #entry{target = Target} = Previous} -> Previous#entry{pid = self()};
            #{} -> #entry{name = Name, pid = self(), target = Target}
        end,
    store(Entry),
    Entry#entry.checkpoint.

-spec set_claim(atom(), midiio_device_identity:claim()) -> ok.
set_claim(Name, Claim) -> update(Name, fun(Entry, _Others) -> Entry#entry{claim = Claim} end).

%% Saves a checkpoint, and records which other ports hold the same device at this moment.
-spec save_checkpoint(atom(), term()) -> ok.
save_checkpoint(Name, Checkpoint) ->
    update(Name, fun(#entry{shared_with = Known} = Entry, Others) ->
        Sharing = [name_and_target(Other) || Other <- Others, hold_same_device(Entry, Other)],
        Entry#entry{checkpoint = Checkpoint, shared_with = lists:usort(Sharing ++ Known)}
    end).

name_and_target(#entry{name = Name, target = Target}) -> {Name, Target}.

hold_same_device(#entry{claim = {holding, Key}}, #entry{claim = {holding, Key}}) -> true;
hold_same_device(_, _) -> false.

-spec unregister_port(atom()) -> ok.
unregister_port(Name) -> if_table_exists(fun() -> ets:delete(?TABLE, Name) end).

%% Returns the claims that the named port has to respect.
-spec competing_claims(atom()) -> [midiio_device_identity:claim()].
competing_claims(Name) ->
    case maps:take(Name, entries()) of
        {Own, Others} ->
            [
                Claim
             || #entry{claim = Claim} = Other <- maps:values(Others),
                Claim =/= none,
                competes(Own, Other)
            ];
        error ->
            []
    end.

%% Two live ports on one backend compete unless they are meant to use the same device. They are if
%% they have the same target, or if they have shared a device before.
competes(#entry{target = {Backend, _}} = Own, #entry{target = {Backend, _}} = Other) ->
    Other#entry.target =/= Own#entry.target andalso
        is_process_alive(Other#entry.pid) andalso
        not lists:member(name_and_target(Other), Own#entry.shared_with) andalso
        not lists:member(name_and_target(Own), Other#entry.shared_with);
competes(_, _) ->
    false.

update(Name, Change) ->
    case maps:take(Name, entries()) of
        {Own, Others} -> store(Change(Own, maps:values(Others)));
        error -> ok
    end.

entries() ->
    try
        maps:from_list([{Entry#entry.name, Entry} || Entry <- ets:tab2list(?TABLE)])
    catch
        error:badarg -> #{}
    end.

store(Entry) -> if_table_exists(fun() -> ets:insert(?TABLE, Entry) end).

if_table_exists(Write) ->
    try Write() of
        true -> ok
    catch
        error:badarg -> ok
    end.
