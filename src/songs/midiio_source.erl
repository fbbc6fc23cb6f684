%% @private The source of a recorder's track or of a following clock. It is one of three things: a
%% target that the server opens, a supervised input that it subscribes to, or an input that the
%% caller has open. The server borrows such an input: it owns it until it ends, and then gives it
%% back with the options that it had.
-module(midiio_source).

-export([check/1, is_supervised/1, start_link/3, open/2, give_back/1, parse_message/1]).

-export_type([source/0, loans/0]).

-type source() :: midiio:target() | midiio:server() | midiio:input().
%% For each borrowed input: its owner, and its options before the loan.
-type loans() :: #{reference() => {pid(), map()}}.

%% The options that an input has while it is borrowed.
-define(LOAN_OPTIONS, #{format => full, active => true, sysex => none, ump => false}).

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

-spec is_supervised(term()) -> boolean().
is_supervised({Name, Node}) -> is_atom(Name) andalso is_atom(Node);
is_supervised(Source) -> is_atom(Source) orelse is_pid(Source).

%% Starts a server with `loans' in its settings, and lends it the open inputs among the sources.
-spec start_link(module(), [source()], map()) -> {ok, pid()} | {error, term()}.
start_link(Module, Sources, Settings) ->
    case prepare_loans([In || In <- Sources, is_reference(In)], #{}) of
        {ok, Loans} ->
            case midiio_service:start_link(Module, Settings#{loans => Loans}) of
                {ok, Server} ->
                    lists:foreach(fun(In) -> lend(In, Server) end, maps:keys(Loans)),
                    {ok, Server};
                {error, _} = Error ->
                    Error
            end;
        {error, _} = Error ->
            Error
    end.

prepare_loans([], Loans) ->
    {ok, Loans};
prepare_loans([In | Rest], Loans) ->
    case midiio:info(In) of
        #{open := true, direction := input, owner := Owner} = Info when Owner =:= self() ->
            Options = maps:with(maps:keys(?LOAN_OPTIONS), Info),
            prepare_loans(Rest, Loans#{In => {Owner, Options}});
        #{open := true, direction := input} ->
            {error, not_owner};
        #{} ->
            {error, not_open}
    end.

%% These calls fail only if the input has just closed, and then there is nothing to lend.
lend(In, Server) ->
    _ = midiio:setopts(In, ?LOAN_OPTIONS),
    _ = midiio:controlling_process(In, Server),
    ok.

%% The input is passive while it changes hands, so that no message in the server's format reaches
%% the owner. The calls fail only if the input or its owner is gone.
-spec give_back(loans()) -> ok.
give_back(Loans) ->
    Return = fun(In, {Owner, Options}) ->
        _ = midiio:setopts(In, #{active => false}),
        _ = midiio:controlling_process(In, Owner),
        midiio:setopts(In, Options)
    end,
    maps:foreach(Return, Loans).

%% Makes the caller receive the source's messages. Returns the port that those messages name.
-spec open(source(), map()) -> {ok, midiio:input() | midiio:server()} | {error, midiio:reason()}.
open(In, _) when is_reference(In) ->
    {ok, In};
open(Source, Settings) ->
    case is_supervised(Source) of
        true ->
            case midiio:subscribe(Source) of
                ok -> {ok, Source};
                {error, _} = Error -> Error
            end;
        false ->
            midiio:open_input(Source, (maps:with([backend], Settings))#{format => full})
    end.

%% Returns the bytes and the time of a MIDI message from a source. A supervised input without
%% `format => full' gives no time, so its message is timed now.
-spec parse_message(term()) -> {ok, binary(), midiio:time()} | none.
parse_message({midi, _, Message, Time}) -> {ok, midiio_codec:message(Message), Time};
parse_message({midi, Message}) ->
    {ok, midiio_codec:message(Message), erlang:monotonic_time(nanosecond)};
parse_message(_) -> none.
