%% @private What each supervised port on this node holds or waits for, so that no two cross. An
%% entry outlasts a crash, so that the port still knows its device afterwards.
-module(midiio_claims).

-export([create_table/0, recall/2, save/2, forget/1, rivals/1, declare/2]).

-export_type([origin/0]).

-define(TABLE, ?MODULE).

%% Ports with one origin want the same device.
-type origin() :: {midiio:backend(), midiio_target:checked()}.

-record(claim, {
    name :: atom(),
    pid :: pid(),
    origin :: origin(),
    state = none :: midiio_twins:rival() | none,
    %% Ports that have held the same device at the same time.
    companions = [] :: [atom()],
    memory = none :: term()
}).

-spec create_table() -> ok.
create_table() ->
    ?TABLE = ets:new(?TABLE, [public, named_table, {keypos, #claim.name}]),
    ok.

%% Begins the caller's entry, and returns what a crashed predecessor saved.
-spec recall(atom(), origin()) -> term() | none.
recall(Name, Origin) ->
    Claim =
        case claims() of
            #{Name := #claim{origin = Origin} = Old} -> Old#claim{pid = self()};
            #{} -> #claim{name = Name, pid = self(), origin = Origin}
        end,
    store(Claim),
    Claim#claim.memory.

%% Also notes who holds the same device.
-spec save(atom(), term()) -> ok.
save(Name, Memory) ->
    update(Name, fun(#claim{state = State, companions = Known} = Claim, Others) ->
        Beside = [
            Other
         || #claim{name = Other, state = {holding, _} = Same} <- Others, Same =:= State
        ],
        Claim#claim{memory = Memory, companions = lists:usort(Beside ++ Known)}
    end).

-spec declare(atom(), midiio_twins:rival()) -> ok.
declare(Name, State) -> update(Name, fun(Claim, _) -> Claim#claim{state = State} end).

-spec forget(atom()) -> ok.
forget(Name) -> if_table_exists(fun() -> ets:delete(?TABLE, Name) end).

-spec rivals(atom()) -> [midiio_twins:rival()].
rivals(Name) ->
    case maps:take(Name, claims()) of
        {Own, Others} ->
            [
                State
             || #claim{state = {_, _} = State} = Other <- maps:values(Others),
                is_rival(Own, Other)
            ];
        error ->
            []
    end.

is_rival(#claim{origin = {Backend, _} = Origin} = Own, #claim{origin = {Backend, _}} = Other) ->
    Other#claim.origin =/= Origin andalso is_process_alive(Other#claim.pid) andalso
        not lists:member(Other#claim.name, Own#claim.companions) andalso
        not lists:member(Own#claim.name, Other#claim.companions);
is_rival(_, _) ->
    false.

update(Name, Change) ->
    case maps:take(Name, claims()) of
        {Own, Others} -> store(Change(Own, maps:values(Others)));
        error -> ok
    end.

%% A port in another supervisor may outlive the application, and with it the table.
claims() ->
    try
        maps:from_list([{Claim#claim.name, Claim} || Claim <- ets:tab2list(?TABLE)])
    catch
        error:badarg -> #{}
    end.

store(Claim) -> if_table_exists(fun() -> ets:insert(?TABLE, Claim) end).

%% The table is missing while the application is stopped, and then no port has a rival.
if_table_exists(Change) ->
    try Change() of
        true -> ok
    catch
        error:badarg -> ok
    end.
