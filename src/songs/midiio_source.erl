%% @private Receives from the sources of a recorder or of a following clock, with bounded memory.
%%
%% A source is one of three things: a target that the server opens, an input that it borrows from
%% its starter, or a supervised input on any node. `midiio_source_input' serves the first two, and a
%% `midiio_source_feed' process serves each of the third. Either way messages wait in a bounded
%% queue outside the server's mailbox, and what overflows that queue is counted.
%%
%% A server is started by `start_link/3', and calls `open/2' in `init/1'. It offers every message
%% that it receives to `handle_info/2', calls `catch_up/1' before it answers a query, and calls
%% `close/1' when it stops. Those return events, each with its source's place in the list from 1.
%%
%% The feeds are linked to the server, and exit only if they crash or are killed. A server that
%% traps exits offers the `EXIT' to `handle_info/2' like any other message. That function then exits
%% with the feed's reason, and `close/1' still works in `terminate/2'.
-module(midiio_source).

-export([check/1, start_link/3, open/2, handle_info/2, catch_up/1, close/1]).

-export_type([source/0, inputs/0, event/0]).

-type source() :: midiio:target() | midiio:server() | midiio:input().
%% `disconnected' comes once for each gap, after the messages that preceded the gap.
-type event() ::
    {message, binary(), midiio:time()}
    | disconnected
    | {dropped, midiio:drop_reason() | disconnected, pos_integer()}.
-type events() :: [{Number :: pos_integer(), event()}].

%% Each source is kept under the term that its messages name: the input, or the feed's pid.
-opaque inputs() :: #{
    midiio:input() => {pos_integer(), midiio_source_input:input()},
    pid() => {pos_integer(), midiio_source_feed:feed()}
}.

%% How many messages wait for each source, unless the server's settings have a `max_queue'.
-define(DEFAULT_MAX_QUEUE, 65536).

%% Raises `badarg' if the term is not a source.
-spec check(term()) -> ok.
check(Source) ->
    _ =
        case is_supervised(Source) of
            true -> ok;
            false when is_reference(Source) -> midiio_owner:info(Source);
            false -> midiio_target:check(Source)
        end,
    ok.

is_supervised({Name, Node}) -> is_atom(Name) andalso is_atom(Node);
is_supervised(Source) -> is_atom(Source) orelse is_pid(Source).

%% Starts a server with `loans' in its settings, and lends it the open inputs among the sources.
-spec start_link(module(), [source()], map()) -> {ok, pid()} | {error, term()}.
start_link(Module, Sources, Settings) ->
    case midiio_source_input:prepare_loans([In || In <- Sources, is_reference(In)]) of
        {ok, Loans} ->
            case midiio_service:start_link(Module, Settings#{loans => Loans}) of
                {ok, Server} ->
                    midiio_source_input:lend(Loans, Server, max_queue(Settings)),
                    {ok, Server};
                {error, _} = Error ->
                    Error
            end;
        {error, _} = Error ->
            Error
    end.

max_queue(Settings) -> maps:get(max_queue, Settings, ?DEFAULT_MAX_QUEUE).

%% After an error the server must exit, which closes the sources that were opened before it.
-spec open([source()], map()) -> {ok, inputs()} | {error, term()}.
open(Sources, Settings) -> open(lists:enumerate(Sources), Settings, #{}).

open([], _, Inputs) ->
    {ok, Inputs};
open([{Number, Source} | Rest], Settings, Inputs) ->
    Opened =
        case is_supervised(Source) of
            true -> midiio_source_feed:start_link(Source, max_queue(Settings));
            false -> midiio_source_input:open(Source, max_queue(Settings), Settings)
        end,
    case Opened of
        {ok, Key, Input} -> open(Rest, Settings, Inputs#{Key => {Number, Input}});
        {error, _} = Error -> Error
    end.

%% Returns `unknown' for a message that is not from one of the sources.
-spec handle_info(term(), inputs()) -> {events(), inputs()} | unknown.
handle_info({midi, In, Message, Time}, Inputs) when is_map_key(In, Inputs) ->
    #{In := {Number, _}} = Inputs,
    {[{Number, {message, midiio_codec:message(Message), Time}}], Inputs};
handle_info({midi_event, In, Event}, Inputs) when is_map_key(In, Inputs) ->
    #{In := {Number, Input}} = Inputs,
    {Events, Changed} = midiio_source_input:handle_event(Event, Input),
    {numbered(Number, Events), Inputs#{In := {Number, Changed}}};
handle_info({feed_ready, Pid}, Inputs) when is_map_key(Pid, Inputs) ->
    #{Pid := {Number, Feed}} = Inputs,
    {numbered(Number, midiio_source_feed:take(Feed)), Inputs};
handle_info({'EXIT', Pid, Reason}, Inputs) when is_pid(Pid), is_map_key(Pid, Inputs) ->
    exit(Reason);
handle_info(_, _) ->
    unknown.

%% Returns all that has arrived so far, except what is still on its way from another node. It takes
%% only what is waiting when it is called, so it returns even in a flood.
-spec catch_up(inputs()) -> {events(), inputs()}.
catch_up(Inputs) ->
    {Events, Entries} = lists:unzip(lists:map(fun catch_up_source/1, in_order(Inputs))),
    {lists:append(Events), maps:from_list(Entries)}.

catch_up_source({Pid, {Number, Feed}} = Entry) when is_pid(Pid) ->
    {numbered(Number, midiio_source_feed:catch_up(Feed)), Entry};
catch_up_source({In, {Number, Input}}) ->
    {Events, Changed} = midiio_source_input:catch_up(Input),
    {numbered(Number, Events), {In, {Number, Changed}}}.

%% Catches up for the last time, closes the sources, and gives borrowed inputs back as they were.
-spec close(inputs()) -> events().
close(Inputs) -> lists:flatmap(fun close_source/1, in_order(Inputs)).

close_source({Pid, {Number, Feed}}) when is_pid(Pid) ->
    numbered(Number, midiio_source_feed:close(Feed));
close_source({_, {Number, Input}}) ->
    numbered(Number, midiio_source_input:close(Input)).

in_order(Inputs) -> lists:keysort(2, maps:to_list(Inputs)).

numbered(Number, Events) -> [{Number, Event} || Event <- Events].
