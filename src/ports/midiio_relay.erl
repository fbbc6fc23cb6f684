%% @private A process that forwards all of an input's messages to the input's owner.
%%
%% Most inputs have no relay. One is needed to run the input's `sysex' decoder module, or to keep
%% messages in order for an owner whose mailbox is `off_heap'. Such a mailbox keeps order only for
%% each sender, and the NIF sends as whichever process calls it.
%%
%% A relay is started first, and then offered to the port in the settings of `open' or `setopts'.
%% It stops if the port doesn't adopt it. Otherwise it runs until the port sends it `closed'.
-module(midiio_relay).
-behaviour(gen_server).

-export([with_relay/4, sync/1, await_exit/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).
%% The entry point of the process that decodes one message.
-export([run_decoder/2]).

-include("../checks/midiio_log.hrl").

%% The time that the decoder gets for one message. Like the next two, it is in milliseconds.
-define(DECODE_TIMEOUT, 1000).
%% How long a closed port's remaining messages are still decoded.
-define(DECODE_AFTER_CLOSE, 1000).
-define(HIBERNATE_AFTER, 1000).

-define(SYSEX_START, 16#F0).
-define(SYSEX_END, 16#F7).

-record(relay, {
    %% Until a port has adopted the relay, this holds a monitor on the process that started it, and
    %% the input that it was started for.
    offer :: {CreatorMonitor :: reference(), In :: reference() | none} | adopted,
    %% The fields that its log reports have, which name the port if it is supervised.
    log_fields :: #{port => atom()},
    %% The last decoder whose failure was logged.
    logged_decoder = none :: module() | none,
    %% When decoding stops, in milliseconds of monotonic time. It is set once the port has closed.
    decode_deadline = infinity :: integer() | infinity
}).

%% Calls `OpenOrSetopts' with the settings, and adds a new relay to them if they or the owner need
%% one. `In' is the input that the function configures, or `none' if it opens one.
-spec with_relay(map(), reference() | none, pid(), fun((map()) -> Result)) -> Result.
with_relay(Settings, In, Owner, OpenOrSetopts) ->
    case maps:get(sysex, Settings, none) =/= none orelse lacks_ordering_relay(In, Owner) of
        true ->
            Relay = start(In, log_fields(Settings)),
            Result = OpenOrSetopts(Settings#{relay => Relay}),
            gen_server:cast(Relay, {offered, Result}),
            Result;
        false ->
            OpenOrSetopts(Settings)
    end.

%% Returns when every message that the port has sent so far is in its owner's mailbox.
-spec sync(reference()) -> ok.
sync(Port) ->
    case midiio_nif:relay_pid(Port) of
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

%% Waits for the relay of a closed port to forward its last message and exit.
-spec await_exit(reference()) -> ok.
await_exit(Port) ->
    case midiio_nif:relay_pid(Port) of
        nil ->
            ok;
        Relay ->
            Monitor = monitor(process, Relay),
            receive
                {'DOWN', Monitor, _, _, _} -> ok
            end
    end.

%% Returns whether the owner's mailbox needs a relay to keep order, and the input has none yet.
lacks_ordering_relay(In, Owner) ->
    process_info(Owner, message_queue_data) =:= {message_queue_data, off_heap} andalso
        (In =:= none orelse midiio_nif:relay_pid(In) =:= nil).

log_fields(#{served := Name}) -> #{port => Name};
log_fields(#{}) -> #{}.

start(In, LogFields) ->
    Options = [{spawn_opt, [{message_queue_data, on_heap}]}, {hibernate_after, ?HIBERNATE_AFTER}],
    {ok, Relay} = gen_server:start(?MODULE, {self(), In, LogFields}, Options),
    %% An application that stops kills every process that has its group leader, but by then the
    %% port may belong to a process outside that application.
    case whereis(user) of
        undefined -> true;
        User -> group_leader(User, Relay)
    end,
    Relay.

-spec init({pid(), reference() | none, #{port => atom()}}) -> {ok, #relay{}}.
init({Creator, In, LogFields}) ->
    {ok, #relay{offer = {monitor(process, Creator), In}, log_fields = LogFields}}.

-spec handle_call(sync, gen_server:from(), #relay{}) -> {reply, ok, #relay{}}.
handle_call(sync, _, Relay) -> {reply, ok, Relay}.

-spec handle_cast({offered, term()}, #relay{}) -> {noreply, #relay{}} | {stop, normal, #relay{}}.
handle_cast({offered, {ok, Opened}}, Relay) -> stop_unless_adopted(Opened, Relay);
handle_cast({offered, _}, #relay{offer = {_, In}} = Relay) -> stop_unless_adopted(In, Relay).

-spec handle_info(term(), #relay{}) -> {noreply, #relay{}} | {stop, normal, #relay{}}.
handle_info({relay, Owner, Module, In, Message}, Relay) ->
    %% The port names its owner and its decoder in each message, because both can change.
    {Delivered, Next} = translate(Module, In, Message, Relay),
    Owner ! Delivered,
    {noreply, Next};
handle_info({'DOWN', Monitor, process, _, _}, #relay{offer = {Monitor, In}} = Relay) ->
    %% The process that started the relay has exited before it could cast `offered'.
    stop_unless_adopted(In, Relay);
handle_info(closed, Relay) ->
    {stop, normal, Relay};
handle_info(_, Relay) ->
    {noreply, Relay}.

%% The offer is refused if the port already has a relay, or if it failed to open.
stop_unless_adopted(In, #relay{offer = {CreatorMonitor, _}} = Relay) ->
    demonitor(CreatorMonitor, [flush]),
    case is_reference(In) andalso midiio_nif:relay_pid(In) =:= self() of
        true -> {noreply, Relay#relay{offer = adopted}};
        false -> {stop, normal, Relay}
    end.

%% Returns the message to deliver. It is the original one, unless it is a SysEx that `Module'
%% decodes.
translate(Module, In, Message, Relay) ->
    case bytes(Message) of
        <<?SYSEX_START, _/binary>> = Bytes when Module =/= none ->
            translate_sysex(Module, In, Message, Bytes, set_deadline_if_closed(In, Relay));
        _ ->
            {Message, Relay}
    end.

translate_sysex(Module, In, Message, Bytes, #relay{decode_deadline = Deadline} = Relay) ->
    Result =
        case erlang:monotonic_time(millisecond) < Deadline of
            true -> decode(Module, Bytes);
            false -> nomatch
        end,
    case Result of
        {ok, Term} -> {{midi_sysex, In, Term}, Relay};
        nomatch -> {Message, Relay};
        Failure -> {Message, log_once(Module, Failure, Relay)}
    end.

%% Closing a port waits for its relay, and a slow decoder must not delay that for long. So after
%% the deadline the remaining messages are forwarded as they are.
set_deadline_if_closed(In, #relay{decode_deadline = infinity} = Relay) ->
    case midiio_nif:info(In) of
        #{open := false} ->
            Deadline = erlang:monotonic_time(millisecond) + ?DECODE_AFTER_CLOSE,
            Relay#relay{decode_deadline = Deadline};
        _ ->
            Relay
    end;
set_deadline_if_closed(_, Relay) ->
    Relay.

log_once(Module, _, #relay{logged_decoder = Module} = Relay) ->
    Relay;
log_once(Module, Failure, #relay{log_fields = Fields} = Relay) ->
    Format = "~p:decode/1 failed, so the message stays bytes: ~0tP",
    ?LOG_EVENT(warning, decoder_failed, Fields#{decoder => Module}, Format, [Module, Failure, 30]),
    Relay#relay{logged_decoder = Module}.

%% Finds the SysEx bytes in a message, whatever the input's `format' and `decode' options are.
bytes({midi, {sysex, Payload}}) -> <<?SYSEX_START, Payload/binary, ?SYSEX_END>>;
bytes({midi, Content}) -> Content;
bytes({midi, _, Content, _}) -> bytes({midi, Content});
bytes(_) -> <<>>.

%% The decoder runs in a process of its own, so that the relay survives if it hangs or is killed.
decode(Module, Bytes) ->
    {Worker, Monitor} = proc_lib:spawn_opt(?MODULE, run_decoder, [Module, Bytes], [monitor]),
    case await_worker(Worker, Monitor) of
        {shutdown, {decoded, Result}} -> Result;
        Reason -> {exit, Reason}
    end.

-spec run_decoder(module(), binary()) -> no_return().
run_decoder(Module, Bytes) ->
    Result =
        try
            Module:decode(Bytes)
        catch
            Class:Reason:Stack -> {Class, Reason, Stack}
        end,
    %% `proc_lib' reports no crash for this reason. The relay logs a failure, and only once.
    exit({shutdown, {decoded, Result}}).

await_worker(Pid, Monitor) ->
    receive
        {'DOWN', Monitor, _, _, Reason} -> Reason
    after ?DECODE_TIMEOUT ->
        exit(Pid, kill),
        await_worker(Pid, Monitor)
    end.
