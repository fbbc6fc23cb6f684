%% @private A table of the supervised ports on this node, with their settings and their totals.
%%
%% In this module a server is a `midiio_port' process, and a port is the NIF resource that it has
%% opened. A server keeps its entry in its state, and each change is copied to the table, where any
%% process can read it without waiting for the server.
%%
%% Nothing is counted here for each message. A port keeps its own counters, even after it has
%% closed, so an entry holds only the latest port and the sums of the earlier ones.
%%
%% An entry survives a crash of its server. A server under another supervisor may outlive the
%% application, and with it the table. It is then missing until its next change.
-module(midiio_port_table).

-export([create_table/0, register_server/2, unregister_server/1]).
-export([settings/1, set_settings/2, opened/3]).
-export([lookup/1, names/0]).

-export_type([entry/0, settings/0]).

-define(TABLE, ?MODULE).

%% What a server opens. The options include their defaults.
-type settings() :: #{
    direction := input | output,
    target := midiio:target(),
    options := #{atom() => term()},
    release_on_reconnect := boolean()
}.

-record(entry, {
    name :: atom(),
    pid :: pid(),
    %% The settings with which the server was started, and those that it has now.
    initial_settings :: settings(),
    settings :: settings(),
    latest_port = none :: reference() | none,
    earlier_totals = #{messages => 0, bytes => 0, drops => 0, reconnects => 0} ::
        midiio_port:totals()
}).

-opaque entry() :: #entry{}.

-spec create_table() -> ok.
create_table() ->
    ?TABLE = ets:new(?TABLE, [public, named_table, {keypos, #entry.name}]),
    ok.

%%% Writing, by the server

%% Creates the caller's entry. If a server with the same name and initial settings has crashed, the
%% caller takes over its current settings and its totals.
-spec register_server(atom(), settings()) -> entry().
register_server(Name, Settings) ->
    Pid = self(),
    case read(Name) of
        [#entry{initial_settings = Settings} = Previous] ->
            store(Previous#entry{pid = Pid});
        _ ->
            store(#entry{name = Name, pid = Pid, initial_settings = Settings, settings = Settings})
    end.

-spec unregister_server(entry()) -> ok.
unregister_server(#entry{name = Name}) ->
    true = with_table(fun() -> ets:delete(?TABLE, Name) end, true),
    ok.

-spec settings(entry()) -> settings().
settings(#entry{settings = Settings}) -> Settings.

-spec set_settings(settings(), entry()) -> entry().
set_settings(Settings, Entry) -> store(Entry#entry{settings = Settings}).

%% Records a new port. One write replaces the old port and adds its counters to the sums, so a
%% reader never sees the totals go back.
-spec opened(reference(), IsReconnection :: boolean(), entry()) -> entry().
opened(Port, IsReconnection, Entry) ->
    #{reconnects := Reconnects} = Totals = totals(Entry),
    Earlier =
        case IsReconnection of
            true -> Totals#{reconnects := Reconnects + 1};
            false -> Totals
        end,
    store(Entry#entry{latest_port = Port, earlier_totals = Earlier}).

store(Entry) ->
    true = with_table(fun() -> ets:insert(?TABLE, Entry) end, true),
    Entry.

%%% Reading, by any process

%% Describes the running server of this name.
-spec lookup(atom()) ->
    #{
        pid := pid(),
        direction := input | output,
        target := midiio:target(),
        totals := midiio_port:totals()
    }
    | none.
lookup(Name) ->
    case {read(Name), whereis(Name)} of
        {[#entry{pid = Pid, settings = Settings} = Entry], Pid} ->
            #{direction := Direction, target := Target} = Settings,
            #{pid => Pid, direction => Direction, target => Target, totals => totals(Entry)};
        _ ->
            none
    end.

%% Returns the names in the table, in order. They include those of servers that have crashed.
-spec names() -> [atom()].
names() ->
    lists:sort([Name || #entry{name = Name} <- with_table(fun() -> ets:tab2list(?TABLE) end, [])]).

totals(#entry{latest_port = none, earlier_totals = Earlier}) ->
    Earlier;
totals(#entry{latest_port = Port, earlier_totals = Earlier}) ->
    Latest = maps:with([messages, bytes, drops], midiio_nif:info(Port)),
    maps:merge_with(fun(_, Sum, Count) -> Sum + Count end, Earlier, Latest).

read(Name) -> with_table(fun() -> ets:lookup(?TABLE, Name) end, []).

with_table(Access, ResultIfMissing) ->
    try
        Access()
    catch
        error:badarg -> ResultIfMissing
    end.
