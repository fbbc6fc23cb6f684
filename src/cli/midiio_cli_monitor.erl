%% @private The `monitor' command, which prints the messages that arrive on inputs.
%%
%% The arguments are patterns for the inputs, and no pattern means all inputs. The command watches
%% the backend and opens each matching input as it appears, so it also picks up devices that are
%% plugged in later. Serial ports and network addresses are the exceptions: they are opened only by
%% name, and at the start.
-module(midiio_cli_monitor).

-export([run/2]).

-import(midiio_cli_terminal, [or_fail/1, inform/2]).

%% An input delivers this many messages before it waits for more credit. A slow terminal therefore
%% fills the input's bounded queue instead of this process's mailbox, and Ctrl-C never waits behind
%% more than one credit's worth of messages.
-define(CREDIT, 256).

-define(HEX_COLUMN_WIDTH, 8).
-define(DESCRIPTION_COLUMN_WIDTH, 40).

-record(monitor, {
    patterns :: [string()],
    json :: boolean(),
    options :: midiio:input_options(),
    %% The number of messages that `--count' still allows.
    remaining :: non_neg_integer() | infinity,
    start_time :: midiio:time(),
    input_names = #{} :: #{midiio:input() => binary()}
}).

-spec run([string()], midiio_cli:flags()) -> ok.
run(Arguments, Flags) ->
    {Paths, Patterns} = lists:partition(fun is_path/1, Arguments),
    Options = input_options(Flags),
    Monitor = #monitor{
        patterns = Patterns,
        options = Options,
        json = maps:get(json, Flags, false),
        remaining = maps:get(count, Flags, infinity),
        start_time = erlang:monotonic_time(nanosecond)
    },
    Virtual = open_virtual_input(Flags, Options),
    Opened = Virtual ++ [midiio_cli_ports:open(input, Path, Options) || Path <- Paths],
    case Opened =/= [] andalso Patterns =:= [] of
        true -> ok;
        false -> watch_inputs(Patterns)
    end,
    loop(lists:foldl(fun add_input/2, Monitor, Opened)).

input_options(Flags) ->
    Options = midiio_cli_ports:with_common_options(#{
        format => full,
        active => ?CREDIT,
        ignore => maps:get(ignore, Flags, []),
        channels => maps:get(channel, Flags, all)
    }),
    case Flags of
        #{ump := true} -> Options#{wire => ump, ump => midi2};
        #{} -> Options
    end.

open_virtual_input(#{virtual := Name}, Options) ->
    In = or_fail(midiio:open_input({virtual, Name}, Options)),
    midiio_cli_network:announce({virtual, Name}, In),
    [In];
open_virtual_input(#{}, _) ->
    [].

%% A path names a port that need not be listed: a serial line, or the address of a network peer.
is_path(Argument) ->
    case midiio_options:backend(#{}) of
        serial -> true;
        Backend -> midiio_cli_network:is_address(Backend, Argument)
    end.

%% Watching also announces the ports that are already present, so `handle/2' opens those too.
watch_inputs(Patterns) ->
    report_missing(Patterns, midiio_cli_ports:default_ports(input)),
    or_fail(midiio:watch(midiio_cli_ports:listing_options(#{}))).

report_missing([], []) ->
    inform("waiting for an input", []);
report_missing(Patterns, Ports) ->
    IsPresent = fun(Pattern) -> lists:any(fun(Port) -> matches(Pattern, Port) end, Ports) end,
    lists:foreach(
        fun(Pattern) -> inform("waiting for an input that matches '~ts'", [Pattern]) end,
        [Pattern || Pattern <- Patterns, not IsPresent(Pattern)]
    ).

loop(#monitor{remaining = 0}) ->
    ok;
loop(Monitor) ->
    receive
        interrupt -> midiio_cli_terminal:exit_if_ctrl_c();
        %% The standard output or the standard error has closed.
        {'EXIT', Stream, Reason} when is_port(Stream) ->
            midiio_cli_terminal:exit_for_closed_stream(Reason);
        Message -> loop(handle(Message, Monitor))
    end.

handle({Tag, In, Bytes, Time}, #monitor{start_time = Start, input_names = Names} = Monitor) ->
    Description =
        case Tag of
            midi -> midiio_cli_format:message(Bytes);
            ump -> midiio_cli_format:packet(Bytes)
        end,
    print_message((Time - Start) / 1.0e9, maps:get(In, Names), Bytes, Description, Monitor),
    count_message(Monitor);
handle({midi_ports, added, #{direction := input} = Port}, Monitor) ->
    case is_selected(Port, Monitor#monitor.patterns) andalso not is_redundant(Port, Monitor) of
        true -> open_input(Port, Monitor);
        false -> Monitor
    end;
handle({midi_event, In, passive}, Monitor) ->
    _ = midiio:setopts(In, #{active => ?CREDIT}),
    Monitor;
handle({midi_event, In, disconnected}, Monitor) ->
    _ = midiio_owner:close_when_read(In),
    Monitor;
%% `close_when_read/1' sends this message once the input's last MIDI message has been delivered.
handle({left, In}, #monitor{input_names = Names} = Monitor) ->
    inform("~ts has gone", [maps:get(In, Names)]),
    Monitor#monitor{input_names = maps:remove(In, Names)};
handle({midi_event, In, Event}, #monitor{input_names = Names} = Monitor) ->
    inform("~ts: ~ts", [maps:get(In, Names), midiio_cli_network:describe(Event)]),
    Monitor;
handle(_, Monitor) ->
    Monitor.

is_selected(#{backend := serial}, _) -> false;
is_selected(_, []) -> true;
is_selected(Port, Patterns) -> lists:any(fun(Pattern) -> matches(Pattern, Port) end, Patterns).

matches(Pattern, #{id := Id, name := Name} = Port) ->
    string:equal(Pattern, Id) orelse midiio_cli_ports:has_address(Pattern, Port) orelse
        string:find(string:casefold(Name), string:casefold(Pattern)) =/= nomatch.

%% ALSA lists a MIDI 2.0 device as a client with a port for each group of 16 channels, and an
%% endpoint port that carries all the groups. With `--ump', a group's port would therefore print its
%% packets a second time if the patterns select the whole client.
is_redundant(#{group := Group, name := Name}, #monitor{options = #{wire := ump}} = Monitor) ->
    [ClientName | _] = string:split(Name, ":"),
    Client = #{id => <<>>, backend => alsa, name => ClientName},
    Group =/= none andalso is_selected(Client, Monitor#monitor.patterns);
is_redundant(_, _) ->
    false.

open_input(#{name := Name} = Port, #monitor{options = Options} = Monitor) ->
    case midiio:open_input(Port, Options) of
        {ok, In} ->
            add_input(In, Monitor);
        %% The port has gone again since it was announced.
        {error, {not_found, _}} ->
            Monitor;
        {error, Reason} ->
            inform("~ts: ~ts", [Name, midiio:format_error(Reason)]),
            Monitor
    end.

add_input(In, #monitor{input_names = Names} = Monitor) ->
    Name = midiio_cli_ports:name(In),
    inform("listening to ~ts", [Name]),
    Monitor#monitor{input_names = Names#{In => Name}}.

count_message(#monitor{remaining = infinity} = Monitor) -> Monitor;
count_message(#monitor{remaining = Count} = Monitor) -> Monitor#monitor{remaining = Count - 1}.

print_message(Seconds, PortName, Bytes, Description, #monitor{json = true}) ->
    midiio_cli_terminal:json([
        {time, Seconds},
        {port, PortName},
        {hex, midiio_cli_format:hex(Bytes)},
        {meaning, Description}
    ]);
print_message(Seconds, PortName, Bytes, Description, #monitor{json = false}) ->
    midiio_cli_terminal:print("~9.3f  ~s  ~s  ~ts", [
        Seconds,
        string:pad(midiio_cli_format:hex(Bytes), ?HEX_COLUMN_WIDTH),
        string:pad(Description, ?DESCRIPTION_COLUMN_WIDTH),
        PortName
    ]).
