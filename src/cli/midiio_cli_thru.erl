%% @private The `thru' command, which forwards the messages of an input to an output, and with
%% `--both-ways' also in the opposite direction.
%%
%% A side is one of the two arguments, and a route is one direction between them. A route's input
%% and output are supervised ports, so the command survives the unplugging of a device and the
%% absence of a network peer. It sends through a track, which remembers the notes and controllers
%% that have to be released when a device disconnects or the command ends.
-module(midiio_cli_thru).

-export([run/2]).

-import(midiio_cli_terminal, [or_fail/1, fail/2, inform/2, usage_error/2]).

%% A network can deliver faster than a cable sends. Beyond this many waiting messages, new ones are
%% dropped and reported.
-define(MAX_QUEUE, 65536).

-record(port, {
    %% The names of the supervised port, and of the one at the other end of its route.
    server :: atom(),
    partner :: atom(),
    direction :: input | output,
    argument :: string(),
    options :: map(),
    target :: midiio:target(),
    %% The device's information, or at least its `name'.
    info :: map(),
    %% A network session that is held open until the supervised port has joined it.
    probe = none :: reference() | none,
    track = none :: midiio:track() | none
}).

-spec run([string()], midiio_cli:flags()) -> ok.
run([From, To], Flags) ->
    FromSide = {From, backend('from-backend', Flags)},
    ToSide = {To, backend('to-backend', Flags)},
    Forth = route({from, FromSide}, {to, ToSide}, Flags),
    Back =
        case Flags of
            #{'both-ways' := true} when FromSide =:= ToSide ->
                usage_error("--both-ways needs two different ports", []);
            #{'both-ways' := true} ->
                route({back_from, ToSide}, {back_to, FromSide}, Flags);
            #{} ->
                []
        end,
    Ports = lists:map(fun probe/1, Forth ++ Back),
    check_feedback(Ports),
    StartsFirst = fun(Port, Other) -> start_order(Port) =< start_order(Other) end,
    case start_all(lists:sort(StartsFirst, Ports)) of
        ok -> loop(open_tracks(Ports));
        interrupted -> ok
    end,
    %% Stopping an output releases its notes. A port that is calling an absent peer has none, and
    %% would stop only after that call.
    Connected = [Name || #{name := Name, state := connected} <- midiio_port:list()],
    lists:foreach(fun gen_server:stop/1, Connected),
    midiio_cli_terminal:exit_if_ctrl_c().

backend(Flag, Flags) -> maps:get(Flag, Flags, midiio_options:backend(#{})).

route({Input, From}, {Output, To}, Flags) ->
    [
        new_port({Input, Output}, input, From, #{format => full}),
        new_port({Output, Input}, output, To, #{sysex_rate => maps:get(rate, Flags, auto)})
    ].

new_port({Server, Partner}, Direction, {Argument, Backend}, Options) ->
    AllOptions = midiio_cli_ports:with_common_options(Options#{backend => Backend}),
    #port{
        server = Server,
        partner = Partner,
        direction = Direction,
        argument = Argument,
        options = AllOptions,
        target = midiio_cli_ports:target(Direction, Argument, AllOptions),
        info = #{name => Argument}
    }.

is_call(#port{target = {virtual, _}}) -> false;
is_call(#port{options = #{backend := Backend}}) -> midiio_network_options:is_network(Backend).

%%% Starting

%% Opens a port once, which makes a mistyped name an error, where a supervised port would wait for
%% that device for ever. A virtual port is not probed, because others would see it come and go. The
%% way back shares the session of the way there, so a peer is called only once.
probe(#port{target = {virtual, _}} = Port) ->
    Port;
probe(Port) ->
    case {is_call(Port), is_way_there(Port)} of
        {true, true} -> probe_peer(Port);
        {true, false} -> Port;
        {false, _} -> probe_device(Port)
    end.

probe_device(#port{direction = Direction, argument = Argument, options = Options} = Port) ->
    Opened = midiio_cli_ports:open(Direction, Argument, Options),
    midiio:close(Opened),
    Port#port{info = midiio:info(Opened)}.

%% A peer may boot later than this machine, and so may the network and its name service.
probe_peer(#port{direction = Direction, target = Target, options = Options} = Port) ->
    Quiet =
        case Direction of
            input -> Options#{active => false};
            output -> Options
        end,
    case midiio_owner:open(Direction, Target, Quiet, #{}) of
        {ok, Opened} ->
            Port#port{probe = Opened, info = midiio:info(Opened)};
        {error, Reason} ->
            Text = midiio:format_error(Reason, {Direction, Target, Options}),
            case is_temporary(Reason, Options) of
                true -> inform("waiting for ~ts: ~ts", [Port#port.argument, Text]);
                false -> fail("~ts: ~ts", [Port#port.argument, Text])
            end,
            Port
    end.

is_temporary({not_found, _}, Options) -> is_map_key(mdns, Options);
is_temporary({ambiguous, _}, _) -> false;
is_temporary(_, _) -> true.

%% ALSA's Midi Through port returns everything that is sent to it.
check_feedback(Ports) ->
    case [lists:keyfind(Server, #port.server, Ports) || Server <- [from, to]] of
        [#port{info = #{id := Id}}, #port{info = #{id := Id, name := Name}}] ->
            case string:prefix(Name, "Midi Through") of
                nomatch -> ok;
                _ -> fail("~ts would feed itself", [Name])
            end;
        _ ->
            ok
    end.

%% A call can take seconds, so the calls come first. Otherwise the notes that are played meanwhile
%% would wait, and arrive late. An output comes before the input that feeds it.
start_order(#port{direction = Direction} = Port) -> {not is_call(Port), Direction =:= input}.

start_all([]) ->
    ok;
start_all([Port | Rest]) ->
    receive
        interrupt -> interrupted
    after 0 ->
        start(Port),
        start_all(Rest)
    end.

start(#port{server = Server, direction = Direction, target = Target, options = Options} = Port) ->
    or_fail(midiio:subscribe(Server, #{max_queue => ?MAX_QUEUE})),
    Spec = Options#{name => Server, direction => Direction, target => Target},
    or_fail(midiio_port:start_link(Spec)),
    case {Port, midiio:info(Server)} of
        {#port{target = {virtual, Name}}, #{connected := false}} ->
            %% Opening it directly prints the reason, such as a UDP port that is in use.
            midiio:close(midiio_cli_ports:open(Direction, Name, Options));
        {#port{probe = Probe}, _} when Probe =/= none ->
            midiio:close(Probe);
        _ ->
            ok
    end.

%% Both ports of a route get the track of its output.
open_tracks(Ports) ->
    Tracks = maps:from_list([
        {Server, or_fail(midiio:open_track(Server, #{reset_controllers => true}))}
     || #port{direction = output, server = Server} <- Ports
    ]),
    maps:from_list([
        {Server, Port#port{track = maps:get(Server, Tracks, maps:get(Partner, Tracks, none))}}
     || #port{server = Server, partner = Partner} = Port <- Ports
    ]).

%%% Forwarding

loop(Ports) ->
    receive
        interrupt ->
            ok;
        {midi, Server, Bytes, _} when is_map_key(Server, Ports) ->
            forward(Bytes, maps:get(Server, Ports), Ports),
            loop(Ports);
        {midi_event, Server, Event} when is_map_key(Server, Ports) ->
            handle_event(Event, maps:get(Server, Ports)),
            loop(Ports);
        %% This includes what the probes have received.
        _ ->
            loop(Ports)
    end.

forward(Bytes, #port{track = Track, partner = Output}, Ports) ->
    case midiio:send(Track, Bytes) of
        ok -> ok;
        %% The `disconnected' event reports this once, instead of once for each message.
        {error, disconnected} -> ok;
        {error, Reason} -> report(midiio:format_error(Reason), maps:get(Output, Ports))
    end.

handle_event(connected, #port{server = Server, target = Target} = Port) ->
    case is_way_there(Port) of
        true -> midiio_cli_network:announce(Target, Server);
        false -> ok
    end,
    inform("connected ~s ~ts", [preposition(Port), name(Port)]);
handle_event(disconnected, #port{track = Track} = Port) ->
    %% A keyboard that is unplugged in mid-chord will never send its note-offs or centre its bend.
    midiio:cancel(Track),
    report_once("~ts has gone; waiting for it", [name(Port)], Port);
handle_event({dropped, _, _} = Drop, Port) ->
    report(midiio:format_error(Drop), Port);
handle_event({Change, _Peer} = Event, #port{server = Server, direction = Direction} = Port) ->
    %% The input releases a peer's notes and pedals, but not its bend. Cancelling would also end the
    %% notes of other peers, so it is done when the last one has left.
    case {Change, Direction, midiio:info(Server)} of
        {peer_left, input, #{peers := []}} -> midiio:cancel(Port#port.track);
        _ -> ok
    end,
    report_once("~ts: ~ts", [name(Port), midiio_cli_network:describe(Event)], Port).

report(Text, Port) -> inform("~ts: ~ts", [name(Port), Text]).

%% With `--both-ways', both ports of a side get the same event.
report_once(Format, Arguments, Port) ->
    case is_way_there(Port) of
        true -> inform(Format, Arguments);
        false -> ok
    end.

is_way_there(#port{server = Server}) -> Server =:= from orelse Server =:= to.

preposition(#port{direction = input}) -> "from";
preposition(#port{direction = output}) -> "to".

name(#port{info = #{name := Name}}) -> Name.
