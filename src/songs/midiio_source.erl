%% @private The inputs of a recorder or a clock: targets, supervised inputs, or borrowed open ones.
-module(midiio_source).

-export([check/1, start_link/3, listen/2, give_back/1, heard/1]).

-export_type([source/0, loans/0]).

-type source() :: midiio:target() | midiio:server() | midiio:input().
%% An input's owner, and its options before the loan.
-type loans() :: #{reference() => {pid(), map()}}.

-define(NEEDED, #{format => full, active => true, sysex => none, ump => false}).

-spec check(term()) -> source().
check(In) when is_reference(In) ->
    _ = midiio_owner:info(In),
    In;
check(Source) ->
    _ = is_server(Source) orelse midiio_target:check(Source),
    Source.

is_server({Name, Node}) -> is_atom(Name) andalso is_atom(Node);
is_server(Source) -> is_atom(Source) orelse is_pid(Source).

%% Starts the service with `loans' in its settings, and lends it the open inputs among the sources.
-spec start_link(module(), [source()], map()) -> {ok, pid()} | {error, term()}.
start_link(Module, Sources, Settings) ->
    Infos = [{In, midiio:info(In)} || In <- Sources, is_reference(In)],
    Loans = [{In, {self(), maps:with(maps:keys(?NEEDED), Info)}} || {In, Info} <- Infos],
    case [Reason || {_, Info} <- Infos, Reason <- refusal(Info)] of
        [] ->
            Result = midiio_service:start_link(Module, Settings#{loans => maps:from_list(Loans)}),
            _ = [lend(In, Pid) || {ok, Pid} <- [Result], {In, _} <- Loans],
            Result;
        [Reason | _] ->
            {error, Reason}
    end.

refusal(#{open := true, direction := input, owner := Owner}) -> [not_owner || Owner =/= self()];
refusal(#{}) -> [not_open].

lend(In, Pid) ->
    _ = midiio:setopts(In, ?NEEDED),
    midiio:controlling_process(In, Pid).

-spec give_back(loans()) -> ok.
give_back(Loans) ->
    Return = fun(In, {Owner, Options}) ->
        _ = midiio:setopts(In, #{active => false}),
        _ = midiio:controlling_process(In, Owner),
        midiio:setopts(In, Options)
    end,
    maps:foreach(Return, Loans).

%% The caller gets the sources' messages. Gives the ports as those name them.
-spec listen([source()], map()) -> {ok, [term()]} | {error, midiio:reason()}.
listen(Sources, Settings) ->
    Results = [open(Source, maps:with([backend], Settings)) || Source <- Sources],
    case lists:keyfind(error, 1, Results) of
        false -> {ok, [Port || {ok, Port} <- Results]};
        Error -> Error
    end.

open(In, _) when is_reference(In) ->
    {ok, In};
open(Source, Options) ->
    case is_server(Source) andalso midiio:subscribe(Source) of
        false -> midiio:open_input(Source, Options#{format => full});
        ok -> {ok, Source};
        {error, _} = Error -> Error
    end.

%% A supervised input without `format => full' tells neither its name nor the time.
-spec heard(term()) -> {Port :: term(), binary(), midiio:time()} | none.
heard({midi, Port, Message, Time}) -> {Port, midiio_codec:message(Message), Time};
heard({midi, Message}) -> heard({midi, unknown, Message, erlang:monotonic_time(nanosecond)});
heard(_) -> none.
