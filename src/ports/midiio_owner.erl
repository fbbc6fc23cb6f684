%% @private A port's life: opening, changing its owner, and closing.
-module(midiio_owner).

-export([open/4, settings/3, close/2, close_when_read/1, info/1, hand_over/2]).
-export([is_only_untagged_input/1]).

-spec open(input | output, term(), term(), #{served => atom()}) ->
    {ok, reference()} | {error, midiio:reason()}.
open(Direction, Target, Options, Internal) ->
    Checked = midiio_target:check(Target),
    %% Loading a module on first use would make the first note milliseconds late.
    Needed = [midiio_input, midiio_output, midiio_error, midiio_codec],
    _ = code:ensure_modules_loaded([M || M <- Needed, not erlang:module_loaded(M)]),
    Given = settings(Direction, Target, Options),
    Settings = maps:merge(Given#{logger => system_logger()}, Internal),
    Open = fun(Final) -> midiio_nif:open(Direction, Checked, Final) end,
    case Direction of
        input -> midiio_relay:with_relay(Settings, none, self(), Open);
        output -> open_output(Open, Settings, midiio_script:runner())
    end.

open_output(Open, Settings, none) ->
    Open(Settings);
open_output(Open, Settings, Runner) ->
    Result = Open(Settings#{script => self()}),
    _ = [midiio_script:see_to(Port, Runner) || {ok, Port} <- [Result]],
    Result.

system_logger() ->
    case erlang:system_info(system_logger) of
        Name when is_atom(Name) -> whereis(Name);
        Pid -> Pid
    end.

%% A listed port knows its backend.
-spec settings(input | output, term(), term()) -> #{atom() => term()}.
settings(Direction, #{backend := Backend}, #{} = Options) ->
    midiio_options:check(Direction, maps:merge(#{backend => Backend}, Options));
settings(Direction, _, Options) ->
    midiio_options:check(Direction, Options).

-spec close(term(), orderly | abandoned) -> ok.
close(Port, How) ->
    case midiio_nif:kind(midiio_argument:port(Port)) of
        track -> midiio_nif:close_track(Port);
        _ -> close_port(Port, How)
    end.

close_port(Port, How) ->
    Tag = make_ref(),
    ok = midiio_error:checked(midiio_nif:close(Port, How, Tag), Port),
    receive
        {Tag, ok} -> midiio_relay:await_end(Port)
    end.

%% For an owner that gives credit and has heard `disconnected'. Behind the device's last message
%% it gets `{left, Port}' or, while some still wait for credit, the event again.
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
info(Port) -> midiio_error:checked(midiio_nif:info(Port), Port).

-spec hand_over(term(), term()) -> ok | {error, not_owner | not_open | noproc}.
hand_over(_, Heir) when not is_pid(Heir); node(Heir) =/= node() ->
    midiio_error:badarg(Heir, <<"an owner is a process on this node">>);
hand_over(Port, Heir) when is_reference(Port), node(Port) =:= node() ->
    case midiio_nif:kind(Port) of
        track -> midiio_nif:hand_over_track(Port, Heir);
        _ -> hand_over_port(Port, Heir)
    end;
hand_over(Server, _) ->
    _ = is_reference(Server) orelse midiio_argument:server(Server),
    {error, not_owner}.

hand_over_port(Port, Heir) ->
    %% `{midi, Bin}' doesn't name its port, so it moves only when no other input can have sent it.
    Untagged = is_only_untagged_input(Port),
    case midiio_error:checked(midiio_nif:begin_handover(Port, Heir), Port) of
        ok ->
            midiio_relay:sync(Port),
            Heir =:= self() orelse move(Port, Heir, Untagged),
            %% The answer comes behind the moved messages, so no later one can pass them.
            _ = process_info(Heir, message_queue_len),
            _ = midiio_input:configure(Port, #{}, Heir),
            midiio_nif:end_handover(Port);
        {error, _} = Error ->
            Error
    end.

-spec is_only_untagged_input(reference()) -> boolean().
is_only_untagged_input(Port) ->
    maps:get(format, info(Port), none) =:= binary andalso
        midiio_nif:untagged_inputs() =:= 1 andalso
        not midiio_subscriptions:is_subscriber(self()).

move(Port, Heir, Untagged) ->
    receive
        {Tag, Port, _, _} = Message when Tag =:= midi; Tag =:= ump ->
            move(Message, Port, Heir, Untagged);
        {Tag, Port, _} = Message when Tag =:= midi_event; Tag =:= midi_sysex ->
            move(Message, Port, Heir, Untagged);
        {Tag, _} = Message when Untagged, (Tag =:= midi orelse Tag =:= ump) ->
            move(Message, Port, Heir, Untagged)
    after 0 -> true
    end.

move(Message, Port, Heir, Untagged) ->
    Heir ! Message,
    move(Port, Heir, Untagged).
