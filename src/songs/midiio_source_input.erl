%% @private An input that a server owns, as one of the sources of `midiio_source'. The server has
%% either opened it, or borrowed it from its starter. A borrowed input is given back with the
%% options that it had.
%%
%% The input is given a small credit at a time, so a flood waits in the input's own queue, which
%% drops its oldest messages when it is full. Reports of drops need no credit, but an input sends at
%% most ten a second for each reason.
-module(midiio_source_input).

-export([prepare_loans/1, lend/3, open/3, handle_event/2, catch_up/1, close/1]).

-export_type([input/0, loans/0]).

%% The most MIDI messages that one input puts in the server's mailbox.
-define(CREDIT, 256).

%% The input's owner, and its options before the loan.
-type loan() :: {pid(), map()}.
-type loans() :: #{midiio:input() => loan()}.

-record(input, {
    in :: midiio:input(),
    loan = none :: loan() | none,
    %% Whether it has been reported as `disconnected'. Unlike a supervised input, it never returns.
    has_ended = false :: boolean()
}).

-opaque input() :: #input{}.

%% The options that an input has while a server owns it, apart from the credit.
options(MaxQueue) ->
    #{
        active => false,
        format => full,
        decode => false,
        sysex => none,
        ump => false,
        max_queue => MaxQueue
    }.

%%% In the starter

-spec prepare_loans([midiio:input()]) -> {ok, loans()} | {error, not_owner | not_open}.
prepare_loans(Ins) -> prepare_loans(Ins, #{}).

prepare_loans([], Loans) ->
    {ok, Loans};
prepare_loans([In | Rest], Loans) ->
    case midiio:info(In) of
        #{open := true, direction := input, owner := Owner, max_queue := MaxQueue} = Info when
            Owner =:= self()
        ->
            Options = maps:with(maps:keys(options(MaxQueue)), Info),
            prepare_loans(Rest, Loans#{In => {Owner, Options}});
        #{open := true, direction := input} ->
            {error, not_owner};
        #{} ->
            {error, not_open}
    end.

%% An input is passive while it changes hands, so that no message reaches a process in the wrong
%% format. One whose owner allows a longer queue keeps that limit, so that the loan drops nothing.
-spec lend(loans(), pid(), pos_integer()) -> ok.
lend(Loans, Server, MaxQueue) ->
    Lend = fun(In, {_, #{max_queue := OwnMaxQueue} = Options}) ->
        setopts(In, options(max(MaxQueue, OwnMaxQueue))),
        case midiio:controlling_process(In, Server) of
            ok -> give_credit(In);
            %% The server has already stopped, or the input has closed.
            {error, _} -> setopts(In, Options)
        end
    end,
    maps:foreach(Lend, Loans).

%%% In the server

-spec open(midiio:target() | midiio:input(), pos_integer(), map()) ->
    {ok, midiio:input(), input()} | {error, midiio:reason()}.
open(In, _, #{loans := Loans}) when is_reference(In) ->
    {ok, In, #input{in = In, loan = maps:get(In, Loans)}};
open(Target, MaxQueue, Settings) ->
    Options = maps:merge(options(MaxQueue), maps:with([backend], Settings)),
    case midiio:open_input(Target, Options#{active := ?CREDIT}) of
        {ok, In} -> {ok, In, #input{in = In}};
        {error, _} = Error -> Error
    end.

-spec handle_event(term(), input()) -> {[midiio_source:event()], input()}.
handle_event(passive, #input{in = In} = Input) ->
    give_credit(In),
    {[], Input};
handle_event(disconnected, Input) ->
    %% This event is ahead of the messages that are still queued.
    catch_up(Input);
handle_event({dropped, _, _} = Drop, Input) ->
    {[Drop], Input};
handle_event({Change, _Peer}, Input) when Change =:= peer_joined; Change =:= peer_left ->
    %% A listener outlives its peers, and has already delivered the release of one that has left.
    {[], Input}.

-spec catch_up(input()) -> {[midiio_source:event()], input()}.
catch_up(#input{in = In} = Input) ->
    Result = pause_and_read(Input),
    give_credit(In),
    Result.

-spec close(input()) -> [midiio_source:event()].
close(#input{in = In, loan = Loan} = Input) ->
    {Events, _} = pause_and_read(Input),
    case Loan of
        none ->
            %% An input reports its last drops when it is closed.
            ok = midiio:close(In),
            Events ++ lists:reverse(read_mailbox(In, []));
        {Owner, Options} ->
            %% If the owner has exited, the input closes with the server.
            _ = midiio:controlling_process(In, Owner),
            setopts(In, Options),
            Events
    end.

%% A passive input adds no message to the mailbox, so those there are older than those in the queue.
%% An input that another process has closed sends no event, so this is also where that is found.
pause_and_read(#input{in = In, has_ended = HadEnded} = Input) ->
    setopts(In, #{active => false}),
    #{queued := Queued, connected := IsConnected} = midiio:info(In),
    %% A read that finds the queue empty makes the input report the drops that it has collected.
    Read = read_mailbox(In, read_queue(In, Queued + 1, read_mailbox(In, []))),
    case IsConnected orelse HadEnded of
        true -> {lists:reverse(Read), Input};
        false -> {lists:reverse(Read, [disconnected]), Input#input{has_ended = true}}
    end.

%% A borrowed input may have a relay, which must pass on what it holds first.
read_mailbox(In, Events) ->
    midiio_relay:sync(In),
    receive_events(In, Events).

receive_events(In, Events) ->
    receive
        {midi, In, Message, Time} ->
            receive_events(In, [{message, midiio_codec:message(Message), Time} | Events]);
        {midi_event, In, {dropped, _, _} = Drop} ->
            receive_events(In, [Drop | Events]);
        {midi_event, In, passive} ->
            receive_events(In, Events)
    after 0 -> Events
    end.

read_queue(_, 0, Events) ->
    Events;
read_queue(In, Count, Events) ->
    case midiio:recv(In, 0) of
        {ok, Message, Time} ->
            read_queue(In, Count - 1, [{message, midiio_codec:message(Message), Time} | Events]);
        {error, _} ->
            Events
    end.

give_credit(In) -> setopts(In, #{active => ?CREDIT}).

%% `pause_and_read/1' reports an input that has closed.
setopts(In, Options) ->
    case midiio:setopts(In, Options) of
        ok -> ok;
        {error, not_open} -> ok
    end.
