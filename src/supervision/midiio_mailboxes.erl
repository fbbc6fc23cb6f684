%% @private Keeps the mailboxes of local subscribers within the bounds that they asked for.
-module(midiio_mailboxes).

-export([deliver/5, catch_up/3, settle/2]).

-export_type([mailboxes/0]).

%% Nothing tells when a full mailbox has been read.
-define(LOOK_AGAIN, 100).

%% How many more may be sent without asking, or how many were missed.
-type mailboxes() :: #{pid() => {room | missed, integer()}}.

%% After a first miss, the caller gets `{catch_up, Pid}'.
-spec deliver(pid(), pos_integer(), atom(), tuple(), mailboxes()) -> mailboxes().
deliver(Pid, _, Name, {midi_event, _, State} = Message, Mailboxes) when is_atom(State) ->
    _ = tell_missed(Pid, Name, Mailboxes),
    Pid ! Message,
    maps:remove(Pid, Mailboxes);
deliver(Pid, Bound, Name, Message, Mailboxes) ->
    case Mailboxes of
        #{Pid := {room, Room}} when Room > 0 ->
            Pid ! Message,
            Mailboxes#{Pid := {room, Room - 1}};
        #{} ->
            case {room(Pid, Bound), Mailboxes} of
                {0, #{Pid := {missed, Count}}} ->
                    Mailboxes#{Pid := {missed, Count + weight(Message)}};
                {0, _} ->
                    look_again(Pid),
                    Mailboxes#{Pid => {missed, weight(Message)}};
                {Room, _} ->
                    Told = tell_missed(Pid, Name, Mailboxes),
                    Living = maps:filter(fun(Other, _) -> is_process_alive(Other) end, Mailboxes),
                    Pid ! Message,
                    Living#{Pid => {room, Room - 1 - Told}}
            end
    end.

-spec catch_up(pid(), atom(), mailboxes()) -> mailboxes().
catch_up(Pid, Name, Mailboxes) ->
    case {Mailboxes, lists:keyfind(Pid, 1, midiio_subscriptions:audience(Name))} of
        {#{Pid := {missed, _}}, {_, Bound}} ->
            case Bound =/= infinity andalso room(Pid, Bound) of
                0 ->
                    look_again(Pid),
                    Mailboxes;
                _ ->
                    _ = tell_missed(Pid, Name, Mailboxes),
                    maps:remove(Pid, Mailboxes)
            end;
        {#{Pid := {room, _}}, {_, _}} ->
            Mailboxes;
        _ ->
            maps:remove(Pid, Mailboxes)
    end.

%% For a port that stops.
-spec settle(atom(), mailboxes()) -> ok.
settle(Name, Mailboxes) ->
    lists:foreach(fun(Pid) -> tell_missed(Pid, Name, Mailboxes) end, maps:keys(Mailboxes)).

weight({midi_event, _, {dropped, _, Count}}) -> Count;
weight(_) -> 1.

room(Pid, Bound) ->
    case process_info(Pid, message_queue_len) of
        {_, Length} -> max(0, Bound - Length);
        undefined -> Bound
    end.

look_again(Pid) ->
    _ = erlang:send_after(?LOOK_AGAIN, self(), {catch_up, Pid}),
    ok.

%% Returns how many messages that took.
tell_missed(Pid, Name, Mailboxes) ->
    length([
        Pid ! {midi_event, Name, {dropped, queue_full, Count}}
     || #{Pid := {missed, Count}} <- [Mailboxes]
    ]).
