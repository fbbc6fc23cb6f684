%% @private Runs an input's `sysex' module. All of that input's messages pass here, to stay in order.
-module(midiio_relay).

-export([with_relay/3, sync/1, await_end/1]).

-include_lib("kernel/include/logger.hrl").

%% For the module to decode one message, and for a closed port's last messages.
-define(PATIENCE, 1000).

%% Calls `Use' with a new relay in the settings, if they need one. `In' is `none' for an opening.
-spec with_relay(map(), reference() | none, fun((map()) -> Result)) -> Result.
with_relay(#{sysex := Module} = Settings, In, Use) when Module =/= none ->
    Creator = self(),
    Relay = spawn(fun() -> await_adoption(monitor(process, Creator), In) end),
    Result = Use(Settings#{relay => Relay}),
    Relay ! {offered, Result},
    Result;
with_relay(Settings, _, Use) ->
    Use(Settings).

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
            _ = await_exit(Relay, monitor(process, Relay)),
            ok
    end.

await_adoption(Creator, In) ->
    Port =
        receive
            {offered, {ok, Opened}} -> Opened;
            {offered, _} -> In;
            {'DOWN', Creator, _, _, _} -> In
        end,
    demonitor(Creator, [flush]),
    is_reference(Port) andalso midiio_nif:relay(Port) =:= self() andalso loop(quiet).

loop(Logged) ->
    receive
        {relay, Owner, Module, In, Message} ->
            case decode(Module, bytes(Message)) of
                {ok, Term} ->
                    Owner ! {midi_sysex, In, Term},
                    loop(Logged);
                nomatch ->
                    Owner ! Message,
                    loop(Logged);
                Failure ->
                    Owner ! Message,
                    Logged =:= Module orelse
                        ?LOG_WARNING("midiio: ~p:decode/1 failed, so the message stays bytes: ~0tP", [Module, Failure, 30]),
                    loop(Module)
            end;
        {sync, Tag} ->
            Tag ! {Tag, synced},
            loop(Logged);
        closed ->
            ok
    end.

bytes({midi, Bytes}) -> Bytes;
bytes({midi, _, Bytes, _}) -> Bytes;
bytes(_) -> <<>>.

%% In a process of its own, so that a module that hangs, or is killed, takes nothing with it.
decode(Module, <<16#F0, _/binary>> = Bytes) when Module =/= none ->
    {Worker, Monitor} = spawn_monitor(erlang, apply, [fun work/2, [Module, Bytes]]),
    case await_exit(Worker, Monitor) of
        {decoded, Result} -> Result;
        Reason -> {exit, Reason}
    end;
decode(_, _) ->
    nomatch.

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
