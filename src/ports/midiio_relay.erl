%% @private The process through which all of an input's messages pass, where it needs one: to run
%% its `sysex' module, or to keep them in order for an owner whose mailbox is `off_heap'. Such a
%% mailbox keeps order only for each sender, and the NIF sends as whichever process calls it.
-module(midiio_relay).
-behaviour(gen_server).

-export([with_relay/4, sync/1, await_end/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-include_lib("kernel/include/logger.hrl").

%% For the module to decode one message, and for a closed port's last messages.
-define(PATIENCE, 1000).

-record(relay, {
    %% Until a port has adopted the relay: a monitor on the process that started it, and the input
    %% that it was started for.
    offer :: {reference(), In :: reference() | none} | adopted,
    %% The last module whose failure was logged.
    logged = none :: module() | none,
    decode_until = infinity :: integer() | infinity
}).

%% Calls `Use' with a new relay in the settings, if they need one. `In' is `none' for an opening.
-spec with_relay(map(), reference() | none, pid(), fun((map()) -> Result)) -> Result.
with_relay(Settings, In, Owner, Use) ->
    case maps:get(sysex, Settings, none) =/= none orelse could_reorder(In, Owner) of
        true ->
            Relay = start(In),
            Result = Use(Settings#{relay => Relay}),
            gen_server:cast(Relay, {offered, Result}),
            Result;
        false ->
            Use(Settings)
    end.

%% Returns when all that the port has sent so far is in its owner's mailbox.
-spec sync(reference()) -> ok.
sync(Port) ->
    case midiio_nif:relay(Port) of
        nil ->
            ok;
        Relay ->
            try
                gen_server:call(Relay, sync, infinity)
            catch
                %% A relay that has ended holds no messages.
                exit:{_, {gen_server, call, _}} -> ok
            end
    end.

-spec await_end(reference()) -> ok.
await_end(Port) ->
    case midiio_nif:relay(Port) of
        nil ->
            ok;
        Relay ->
            Monitor = monitor(process, Relay),
            receive
                {'DOWN', Monitor, _, _, _} -> ok
            end
    end.

could_reorder(In, Owner) ->
    process_info(Owner, message_queue_data) =:= {message_queue_data, off_heap} andalso
        (In =:= none orelse midiio_nif:relay(In) =:= nil).

start(In) ->
    Options = [{spawn_opt, [{message_queue_data, on_heap}]}, {hibernate_after, ?PATIENCE}],
    {ok, Relay} = gen_server:start(?MODULE, {self(), In}, Options),
    %% An application that stops kills the processes of its group, and the port may have moved on.
    case whereis(user) of
        undefined -> true;
        User -> group_leader(User, Relay)
    end,
    Relay.

-spec init({pid(), reference() | none}) -> {ok, #relay{}}.
init({Creator, In}) -> {ok, #relay{offer = {monitor(process, Creator), In}}}.

-spec handle_call(sync, gen_server:from(), #relay{}) -> {reply, ok, #relay{}}.
handle_call(sync, _, Relay) -> {reply, ok, Relay}.

-spec handle_cast({offered, term()}, #relay{}) -> {noreply, #relay{}} | {stop, normal, #relay{}}.
handle_cast({offered, {ok, Opened}}, Relay) -> stay_if_adopted(Opened, Relay);
handle_cast({offered, _}, #relay{offer = {_, In}} = Relay) -> stay_if_adopted(In, Relay).

-spec handle_info(term(), #relay{}) -> {noreply, #relay{}} | {stop, normal, #relay{}}.
handle_info({relay, Owner, Module, In, Message}, Relay) ->
    {Delivered, Next} = translate(Module, In, Message, Relay),
    Owner ! Delivered,
    {noreply, Next};
handle_info({'DOWN', Creator, process, _, _}, #relay{offer = {Creator, In}} = Relay) ->
    stay_if_adopted(In, Relay);
handle_info(closed, Relay) ->
    {stop, normal, Relay};
handle_info(_, Relay) ->
    {noreply, Relay}.

%% A port that already has a relay keeps that one, and an opening may have failed.
stay_if_adopted(In, #relay{offer = {Creator, _}} = Relay) ->
    demonitor(Creator, [flush]),
    case is_reference(In) andalso midiio_nif:relay(In) =:= self() of
        true -> {noreply, Relay#relay{offer = adopted}};
        false -> {stop, normal, Relay}
    end.

translate(Module, In, Message, Before) ->
    case bytes(Message) of
        <<16#F0, _/binary>> = Bytes when Module =/= none ->
            #relay{decode_until = Until} = Relay = notice_closing(In, Before),
            case erlang:monotonic_time(millisecond) < Until andalso decode(Module, Bytes) of
                {ok, Term} -> {{midi_sysex, In, Term}, Relay};
                Unknown when Unknown =:= nomatch; Unknown =:= false -> {Message, Relay};
                Failure -> {Message, log_once(Module, Failure, Relay)}
            end;
        _ ->
            {Message, Before}
    end.

%% A slow module must not hold up `close' for long, so a closed port's backlog soon stays bytes.
notice_closing(In, #relay{decode_until = infinity} = Relay) ->
    case midiio_nif:info(In) of
        #{open := false} ->
            Relay#relay{decode_until = erlang:monotonic_time(millisecond) + ?PATIENCE};
        _ -> Relay
    end;
notice_closing(_, Relay) ->
    Relay.

log_once(Module, _, #relay{logged = Module} = Relay) ->
    Relay;
log_once(Module, Failure, Relay) ->
    ?LOG_WARNING(
        "midiio: ~p:decode/1 failed, so the message stays bytes: ~0tP", [Module, Failure, 30]
    ),
    Relay#relay{logged = Module}.

bytes({midi, {sysex, Payload}}) -> <<16#F0, Payload/binary, 16#F7>>;
bytes({midi, Content}) -> Content;
bytes({midi, _, Content, _}) -> bytes({midi, Content});
bytes(_) -> <<>>.

%% In a process of its own, so that a module that hangs, or is killed, takes nothing with it.
decode(Module, Bytes) ->
    {Worker, Monitor} = spawn_monitor(erlang, apply, [fun work/2, [Module, Bytes]]),
    case await_exit(Worker, Monitor) of
        {decoded, Result} -> Result;
        Reason -> {exit, Reason}
    end.

-spec work(module(), binary()) -> no_return().
work(Module, Bytes) ->
    Result =
        try
            Module:decode(Bytes)
        catch
            Class:Reason:Stack -> {Class, Reason, Stack}
        end,
    exit({decoded, Result}).

await_exit(Pid, Monitor) ->
    receive
        {'DOWN', Monitor, _, _, Reason} -> Reason
    after ?PATIENCE ->
        exit(Pid, kill),
        await_exit(Pid, Monitor)
    end.
