%% @private Finds a supervised port's device, the first time and after it has been away.
-module(midiio_device).

-export([new/3, open/1, linger/1]).

-export_type([device/0]).

-record(device, {
    direction :: input | output,
    target :: midiio:target(),
    options :: #{atom() => term()},
    %% Once the target has matched a port's whole name without its client.
    port_name = none :: binary() | none,
    watching = false :: boolean()
}).

-opaque device() :: #device{}.

%% Raises `badarg' as opening would.
-spec new(input | output, term(), map()) -> device().
new(Direction, Target, Options) ->
    _ = midiio_argument:target(Target),
    #device{
        direction = Direction,
        target = Target,
        options = midiio_owner:settings(Direction, Target, Options)
    }.

-spec linger(device()) -> timeout().
linger(#device{options = Options}) -> maps:get(linger, Options, 0).

%% From the first call on, the caller hears of ports that come and go.
-spec open(device()) -> {{ok, reference()} | {error, midiio:reason()}, device()}.
open(Unwatched) ->
    #device{direction = Direction, options = Options} = Device = watch(Unwatched),
    Open = fun(Target) -> midiio_owner:open(Direction, Target, Options, #{served => true}) end,
    case find(Device, Open) of
        {ok, Port} -> {{ok, Port}, remember(midiio:info(Port), Device)};
        {error, _} = Error -> {Error, Device}
    end.

watch(#device{target = {virtual, _}} = Device) -> Device;
watch(#device{watching = true} = Device) -> Device;
watch(#device{options = Options} = Device) ->
    Device#device{watching = midiio:watch(maps:with([backend], Options)) =:= ok}.

%% A known device is looked for by its whole name, so that "Synth 2" never stands in for "Synth".
find(#device{target = #{id := Id, name := Name}} = Device, Open) ->
    find(Device, fun(Other) -> Other =:= Name end, Id, Open);
find(#device{port_name = <<PortName/binary>>} = Device, Open) ->
    find(Device, fun(Name) -> has_port_name(Name, PortName) end, none, Open);
find(#device{target = Target}, Open) ->
    Open(Target).

find(#device{direction = Direction, options = #{backend := Backend}}, Matches, LastId, Open) ->
    case midiio_nif:list(Backend, Direction) of
        {ok, Ports} ->
            Namesakes = [Port || #{name := Name} = Port <- Ports, Matches(Name)],
            case {[Port || #{id := Id} = Port <- Namesakes, Id =:= LastId], Namesakes} of
                {[Port], _} -> Open(Port);
                {_, [Port]} -> Open(Port);
                {_, []} -> {error, {not_found, [Name || #{name := Name} <- Ports]}};
                {_, _} -> {error, {ambiguous, [Name || #{name := Name} <- Namesakes]}}
            end;
        {error, _} = Error ->
            Error
    end.

%% No more of a name is kept than the target gave, since the rest may change: some programs put
%% their pid there.
remember(#{name := Name} = Info, #device{target = Target} = Device) ->
    case midiio_argument:target(Target) of
        {virtual, _} ->
            Device;
        {name, Part} when Part =/= Name ->
            case has_port_name(Name, Part) of
                true -> Device#device{port_name = Part};
                false -> Device
            end;
        _ ->
            Device#device{target = maps:with([id, name, direction, backend, hardware], Info)}
    end.

has_port_name(Name, PortName) ->
    Ending = <<":", PortName/binary>>,
    binary:longest_common_suffix([<<":", Name/binary>>, Ending]) =:= byte_size(Ending).
