%% @private The process through which all of an input's messages pass, where it needs one: to run
%% its `sysex' module, or to keep them in order for an owner whose mailbox is `off_heap'. Such a
%% mailbox keeps order only for each sender, and the NIF sends as whichever process calls it.
-module(midiio_relay).

-export([with_relay/4, sync/1, await_end/1]).
-export([loop/1]).

-include_lib("kernel/include/logger.hrl").

%% For the module to decode one message, and for a closed port's last messages.
-define(PATIENCE, 1000).

-record(relay, {logged = none :: module() | none, decode_until = infinity :: integer() | infinity}).

%% Calls `Use' with a new relay in the settings, if they need one. `In' is `none' for an opening.
-spec with_relay(map(), reference() | none, pid(), fun((map()) -> Result)) -> Result.
with_relay(Settings, In, Owner, Use) ->
    case maps:get(sysex, Settings, none) =/= none orelse could_reorder(In, Owner) of
        true ->
            Relay = start(In),
            Result = Use(Settings#{relay => Relay}),
            Relay ! {offered, Result},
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
            Tag = monitor(process, Relay, [{alias, reply_demonitor}]),
            Relay ! {sync, Tag},
            receive
                {Tag, synced} -> ok;
                {'DOWN', Tag, _, _, _} -> ok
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
    Creator = self(),
    Run = fun() -> await_adoption(monitor(process, Creator), In) end,
    Relay = spawn_opt(Run, [{message_queue_data, on_heap}]),
    %% An application that stops kills the processes of its group, and the port may have moved on.
    _ = [group_leader(User, Relay) || User <- [whereis(user)], is_pid(User)],
    Relay.

await_adoption(Creator, In) ->
    Port =
        receive
            {offered, {ok, Opened}} -> Opened;
            {offered, _} -> In;
            {'DOWN', Creator, _, _, _} -> In
        end,
    demonitor(Creator, [flush]),
    is_reference(Port) andalso midiio_nif:relay(Port) =:= self() andalso loop(#relay{}).

%% Exported so that an idle relay, which hibernates, is in no old code when this module is reloaded.
-spec loop(#relay{}) -> ok.
loop(Relay) ->
    receive
        {relay, Owner, Module, In, Message} ->
            {Delivered, Next} = translate(Module, In, Message, Relay),
            Owner ! Delivered,
            ?MODULE:loop(Next);
        {sync, Tag} ->
            Tag ! {Tag, synced},
            ?MODULE:loop(Relay);
        closed ->
            ok
    after ?PATIENCE -> erlang:hibernate(?MODULE, loop, [Relay])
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
