%% @private The `thru' command, which forwards the messages of an input to an output.
%%
%% Both ends are supervised ports, registered as `from' and `to', so the command survives the
%% unplugging of either device. It sends through a track, which remembers the notes and controllers
%% that have to be released when a device disconnects or the command ends.
-module(midiio_cli_thru).

-export([run/2]).

-import(midiio_cli_terminal, [or_fail/1, fail/2, inform/2]).

-spec run([string()], midiio_cli:flags()) -> ok.
run([From, To], Flags) ->
    #{name := FromName} = FromInfo = probe(input, From),
    #{name := ToName} = ToInfo = probe(output, To),
    case is_feedback_loop(FromInfo, ToInfo) of
        true -> fail("~ts would feed itself", [ToName]);
        false -> ok
    end,
    or_fail(midiio:subscribe(from)),
    or_fail(midiio:subscribe(to)),
    Output = start_port(to, output, To, #{sysex_rate => maps:get(rate, Flags, auto)}),
    Input = start_port(from, input, From, #{}),
    Track = or_fail(midiio:open_track(to, #{reset_controllers => true})),
    loop(Track, #{from => FromName, to => ToName}),
    %% Stopping the output releases its notes.
    gen_server:stop(Output),
    gen_server:stop(Input),
    midiio_cli_terminal:exit_if_ctrl_c().

%% Opens a port briefly and returns its information. This makes a mistyped name an error, where a
%% supervised port would wait for that device for ever.
probe(Direction, Argument) ->
    Port = midiio_cli_ports:open(Direction, Argument, #{}),
    midiio:close(Port),
    flush_port_messages(),
    midiio:info(Port).

flush_port_messages() ->
    receive
        {midi, _} -> flush_port_messages();
        {midi_event, _, _} -> flush_port_messages()
    after 0 -> ok
    end.

%% ALSA's Midi Through port returns everything that is sent to it.
is_feedback_loop(#{id := Id}, #{id := Id, name := Name}) ->
    string:prefix(Name, "Midi Through") =/= nomatch;
is_feedback_loop(_, _) ->
    false.

start_port(Name, Direction, Argument, Options) ->
    Target = midiio_cli_ports:target(Direction, Argument),
    Spec = Options#{name => Name, direction => Direction, target => Target},
    or_fail(midiio_port:start_link(midiio_cli_ports:with_common_options(Spec))).

loop(Track, DeviceNames) ->
    receive
        interrupt ->
            ok;
        Message ->
            handle(Message, Track, DeviceNames),
            loop(Track, DeviceNames)
    end.

handle({midi, Bytes}, Track, #{to := ToName}) ->
    case midiio:send(Track, Bytes) of
        ok -> ok;
        %% The `disconnected' event reports this once, instead of once for each message.
        {error, disconnected} -> ok;
        {error, Reason} -> inform("~ts: ~ts", [ToName, midiio:format_error(Reason)])
    end;
handle({midi_event, Port, connected}, _, DeviceNames) ->
    inform("connected ~s ~ts", [Port, maps:get(Port, DeviceNames)]);
handle({midi_event, Port, disconnected}, Track, DeviceNames) ->
    %% A keyboard that is unplugged in mid-chord will never send its note-offs or centre its bend.
    midiio:cancel(Track),
    inform("~ts has gone; waiting for it", [maps:get(Port, DeviceNames)]);
handle({midi_event, Port, Drop}, _, DeviceNames) ->
    inform("~ts: ~ts", [maps:get(Port, DeviceNames), midiio:format_error(Drop)]);
handle(_, _, _) ->
    ok.
