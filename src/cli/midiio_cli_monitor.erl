%% @private The `monitor' command.
-module(midiio_cli_monitor).

-export([run/2]).

-import(midiio_cli_terminal, [ok/1, note/2]).

%% A slow terminal then fills the inputs' bounded queues, and not this process's mailbox.
-define(CREDIT, 256).

-record(monitor, {
    wanted :: [string()],
    json :: boolean(),
    options :: midiio:input_options(),
    left :: non_neg_integer() | infinity,
    start :: midiio:time(),
    ports = #{} :: #{reference() => binary()}
}).

-spec run([string()], midiio_cli:flags()) -> ok.
run(Wanted, Flags) ->
    Packets =
        maps:from_list([Set || #{ump := true} <- [Flags], Set <- [{wire, ump}, {ump, midi2}]]),
    Options = (midiio_cli_ports:options(Packets))#{
        format => full,
        active => ?CREDIT,
        ignore => maps:get(ignore, Flags, []),
        channels => maps:get(channel, Flags, all)
    },
    Monitor = #monitor{
        wanted = Wanted,
        options = Options,
        json = maps:get(json, Flags, false),
        left = maps:get(count, Flags, infinity),
        start = erlang:monotonic_time(nanosecond)
    },
    Virtual = [ok(midiio:open_input({virtual, Name}, Options)) || #{virtual := Name} <- [Flags]],
    Lines = [
        midiio_cli_ports:open(input, Path, Options)
     || serial <- [midiio_options:backend(#{})], Path <- Wanted
    ],
    _ = Lines =:= [] andalso (Virtual =:= [] orelse Wanted =/= []) andalso watch(Wanted),
    loop(lists:foldl(fun listening/2, Monitor, Virtual ++ Lines)).

watch(Wanted) ->
    There = midiio_cli_ports:unnamed(input),
    _ = [
        note("waiting for an input that matches '~ts'", [Word])
     || Word <- Wanted, not lists:any(fun(Port) -> matches(Word, Port) end, There)
    ],
    _ = [note("waiting for an input", []) || Wanted =:= [], There =:= []],
    ok(midiio:watch()).

is_wanted(#{backend := serial}, _) -> false;
is_wanted(_, []) -> true;
is_wanted(Port, Words) -> lists:any(fun(Word) -> matches(Word, Port) end, Words).

matches(Word, #{id := Id, name := Name} = Port) ->
    string:equal(Word, Id) orelse midiio_cli_ports:has_address(Word, Port) orelse
        string:find(string:casefold(Name), string:casefold(Word)) =/= nomatch.

%% Ctrl-C may wait behind one credit's worth of messages, and no more.
loop(#monitor{left = 0}) ->
    ok;
loop(Monitor) ->
    receive
        interrupt -> midiio_cli_terminal:end_if_ctrl_c();
        {'EXIT', Port, _} when is_port(Port) -> ok;
        Message -> loop(handle(Message, Monitor))
    end.

handle({Tag, In, Bytes, Time}, #monitor{left = Left, start = Start, ports = Ports} = Monitor) ->
    Meaning =
        case Tag of
            midi -> midiio_cli_words:meaning(Bytes);
            ump -> midiio_cli_words:packet(Bytes)
        end,
    show((Time - Start) / 1.0e9, maps:get(In, Ports), Bytes, Meaning, Monitor),
    Monitor#monitor{left = count_down(Left)};
handle({midi_ports, added, #{direction := input, name := Name} = Port}, Monitor) ->
    #monitor{wanted = Wanted, options = Options} = Monitor,
    case is_wanted(Port, Wanted) andalso not repeats(Port, Monitor) andalso
        midiio:open_input(Port, Options) of
        {ok, In} ->
            listening(In, Monitor);
        {error, Reason} ->
            note("~ts: ~ts", [Name, midiio:format_error(Reason)]),
            Monitor;
        false ->
            Monitor
    end;
handle({midi_event, In, passive}, Monitor) ->
    _ = midiio:setopts(In, #{active => ?CREDIT}),
    Monitor;
handle({midi_event, In, disconnected}, Monitor) ->
    _ = midiio_owner:close_when_read(In),
    Monitor;
handle({left, In}, #monitor{ports = Ports} = Monitor) ->
    note("~ts has gone", [maps:get(In, Ports)]),
    Monitor#monitor{ports = maps:remove(In, Ports)};
handle({midi_event, In, Drop}, #monitor{ports = Ports} = Monitor) ->
    note("~ts: ~ts", [maps:get(In, Ports), midiio:format_error(Drop)]),
    Monitor;
handle(_, Monitor) ->
    Monitor.

%% With packets, a device's endpoint gives all that its groups do.
repeats(#{group := Group, name := Name}, #monitor{options = #{wire := ump}, wanted = Wanted}) ->
    Client = #{id => <<>>, backend => alsa, name => hd(string:split(Name, ":"))},
    Group =/= none andalso is_wanted(Client, Wanted);
repeats(_, _) ->
    false.

count_down(infinity) -> infinity;
count_down(Left) -> Left - 1.

listening(In, #monitor{ports = Ports} = Monitor) ->
    Name = midiio_cli_ports:name(In),
    note("listening to ~ts", [Name]),
    Monitor#monitor{ports = Ports#{In => Name}}.

show(Seconds, Port, Bytes, Meaning, #monitor{json = true}) ->
    midiio_cli_terminal:json([
        {time, Seconds},
        {port, Port},
        {hex, midiio_cli_words:hex(Bytes)},
        {meaning, Meaning}
    ]);
show(Seconds, Port, Bytes, Meaning, #monitor{}) ->
    Hex = string:pad(midiio_cli_words:hex(Bytes), 8),
    midiio_cli_terminal:print("~9.3f  ~s  ~s  ~ts", [
        Seconds, Hex, string:pad(Meaning, 40), Port
    ]).
