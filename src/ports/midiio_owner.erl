%% @private Opens and closes ports, and transfers them between owners.
%%
%% A port belongs to one process, as a socket does: the owner receives its messages, and the port
%% closes when the owner exits. These functions run in the calling process. Those that close,
%% describe or transfer a port also accept a track.
-module(midiio_owner).

-export([open/4, settings/3, close/2, close_when_read/1, info/1, controlling_process/2]).
-export([is_only_untagged_input/1]).

%% Opens a port that the caller owns. `Internal' holds settings that a user can't give: `served' is
%% the caller's registered name, if the caller is a `midiio_port' process.
-spec open(input | output, term(), term(), #{served => atom()}) ->
    {ok, reference()} | {error, midiio:reason()}.
open(Direction, Target, Options, Internal) ->
    CheckedTarget = midiio_target:check(Target),
    preload_modules(),
    UserSettings = settings(Direction, Target, Options),
    Settings = maps:merge(UserSettings, maps:merge(Internal, log_settings(Internal))),
    Open = fun(AllSettings) -> open_in_nif(Direction, CheckedTarget, AllSettings) end,
    case Direction of
        input -> midiio_relay:with_relay(Settings, none, self(), Open);
        output -> open_output(Open, Settings, midiio_script:runner())
    end.

%% The NIF calls a network peer on a thread of its own, so that no scheduler waits for it.
open_in_nif(Direction, Target, Settings) ->
    Tag = make_ref(),
    Unwrapped = midiio_network_options:unwrap_secrets(add_host_name(Settings)),
    try midiio_nif:open(Direction, Target, Unwrapped, Tag) of
        opening ->
            receive
                {Tag, Result} -> Result
            end;
        Result ->
            Result
    catch
        %% The stack trace of a NIF holds its arguments.
        error:Reason:Stack -> erlang:raise(error, Reason, midiio_redaction:stack(Stack))
    end.

add_host_name(#{backend := netmidi2} = Settings) ->
    {ok, Name} = inet:gethostname(),
    Settings#{host_name => unicode:characters_to_binary(Name)};
add_host_name(Settings) ->
    Settings.

%% Loading a module on first use would make the first note milliseconds late.
preload_modules() ->
    Needed = [midiio_input, midiio_output, midiio_error, midiio_codec],
    _ = code:ensure_modules_loaded([M || M <- Needed, not erlang:module_loaded(M)]),
    ok.

open_output(Open, Settings, none) ->
    Open(Settings);
open_output(Open, Settings, ScriptRunner) ->
    case Open(Settings#{script => self()}) of
        {ok, Port} ->
            ok = midiio_script:start_watcher(Port, ScriptRunner),
            {ok, Port};
        {error, _} = Error ->
            Error
    end.

%% The NIF sends its warnings to the system logger, so it needs no application of ours to be
%% running. It can't keep a term between calls without an environment, so it keeps a binary.
log_settings(Internal) ->
    Metadata =
        case Internal of
            #{served := Name} -> midiio_log:metadata(#{port => Name});
            #{} -> midiio_log:metadata(#{})
        end,
    #{logger => system_logger(), log_metadata => term_to_binary(Metadata)}.

system_logger() ->
    case erlang:system_info(system_logger) of
        Name when is_atom(Name) -> whereis(Name);
        Pid -> Pid
    end.

%% Checks the options and adds their defaults. If the target is a port from `midiio:inputs/1' or
%% `midiio:outputs/1', its backend and its `mdns' are the defaults.
-spec settings(midiio_options:context(), term(), term()) -> #{atom() => term()}.
settings(Context, #{backend := Listed}, #{backend := Given} = Options) when Given =/= Listed ->
    midiio_options:check(Context, Options);
settings(Context, #{backend := _} = Port, #{} = Options) ->
    midiio_options:check(Context, maps:merge(maps:with([backend, mdns], Port), Options));
settings(Context, _, Options) ->
    midiio_options:check(Context, Options).

%% Returns when the port has closed, and its relay has delivered its last message.
-spec close(term(), orderly | abandoned) -> ok.
close(Port, Mode) ->
    case midiio_nif:resource_type(midiio_argument:port(Port)) of
        track -> midiio_nif:close_track(Port);
        _ -> close_port(Port, Mode)
    end.

close_port(Port, Mode) ->
    Tag = make_ref(),
    ok = midiio_error:check_result(midiio_nif:close(Port, Mode, Tag), Port),
    receive
        {Tag, ok} -> midiio_relay:await_exit(Port)
    end.

%% Closes a disconnected input once its queue is empty. An owner that uses `active => N' calls this
%% when it gets the `disconnected' event.
%%
%% The caller is then sent a message, which follows all that the input has delivered. It is
%% `{left, Port}' if the port has closed. If messages are still queued because the `active' count
%% has run out, it is the same event again, so that the owner calls this once more.
-spec close_when_read(reference()) -> closed | later.
close_when_read(Port) ->
    case info(Port) of
        #{queued := 0} ->
            close(Port, orderly),
            self() ! {left, Port},
            closed;
        #{} ->
            self() ! {midi_event, Port, disconnected},
            later
    end.

-spec info(reference()) -> #{atom() => term()}.
info(Port) -> midiio_error:check_result(midiio_nif:info(Port), Port).

-spec controlling_process(term(), term()) -> ok | {error, not_owner | not_open | noproc}.
controlling_process(_, NewOwner) when not is_pid(NewOwner); node(NewOwner) =/= node() ->
    midiio_error:badarg(NewOwner, <<"an owner is a process on this node">>);
controlling_process(Port, NewOwner) when is_reference(Port), node(Port) =:= node() ->
    case midiio_nif:resource_type(Port) of
        track -> midiio_nif:transfer_track(Port, NewOwner);
        _ -> transfer_port(Port, NewOwner)
    end;
controlling_process(RemotePort, _) when is_reference(RemotePort) ->
    {error, not_owner};
controlling_process(Server, _) ->
    %% This raises `badarg' unless the argument can name a supervised port.
    _ = midiio_argument:server(Server),
    {error, not_owner}.

%% An input is paused between `begin_transfer' and `end_transfer', while the messages that it has
%% already delivered are forwarded. The new owner therefore receives all of them in order.
transfer_port(Port, NewOwner) ->
    %% `{midi, Bin}' doesn't name its port, so it moves only if no other input can have sent it.
    MoveUntagged = is_only_untagged_input(Port),
    case midiio_error:check_result(midiio_nif:begin_transfer(Port, NewOwner), Port) of
        ok ->
            midiio_relay:sync(Port),
            forward_messages(Port, NewOwner, MoveUntagged),
            %% `process_info' sends a signal, which reaches the new owner after the forwarded
            %% messages. Once it has returned, no later message from the port can overtake them.
            _ = process_info(NewOwner, message_queue_len),
            %% The new owner may need a relay. For an output this fails, and changes nothing.
            _ = midiio_input:configure(Port, #{}, NewOwner),
            midiio_nif:end_transfer(Port);
        {error, _} = Error ->
            Error
    end.

%% Returns whether every `{midi, Bin}' in the caller's mailbox must have come from this port. Such a
%% message is untagged: it doesn't name its port.
-spec is_only_untagged_input(reference()) -> boolean().
is_only_untagged_input(Port) ->
    maps:get(format, info(Port), none) =:= binary andalso
        midiio_nif:count_untagged_inputs() =:= 1 andalso
        not midiio_subscriptions:is_subscriber(self()).

forward_messages(_Port, NewOwner, _MoveUntagged) when NewOwner =:= self() ->
    ok;
forward_messages(Port, NewOwner, MoveUntagged) ->
    case take_port_message(Port, MoveUntagged) of
        none ->
            ok;
        Message ->
            NewOwner ! Message,
            forward_messages(Port, NewOwner, MoveUntagged)
    end.

take_port_message(Port, MoveUntagged) ->
    receive
        {Tag, Port, _, _} = Message when Tag =:= midi; Tag =:= ump -> Message;
        {Tag, Port, _} = Message when Tag =:= midi_event; Tag =:= midi_sysex -> Message;
        {Tag, _} = Message when MoveUntagged, (Tag =:= midi orelse Tag =:= ump) -> Message
    after 0 -> none
    end.
