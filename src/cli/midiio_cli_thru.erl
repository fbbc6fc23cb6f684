%% @private The `thru' command, on two supervised ports.
-module(midiio_cli_thru).

-export([run/2]).

-import(midiio_cli_terminal, [ok/1, fail/2, note/2]).

-spec run([string()], midiio_cli:flags()) -> ok.
run([FromWord, ToWord], Flags) ->
    [From, To] =
        [find(Direction, Word) || {Direction, Word} <- [{input, FromWord}, {output, ToWord}]],
    is_echo(From, To) andalso fail("~ts would feed itself", [maps:get(name, To)]),
    _ = [ok(midiio:subscribe(Name)) || Name <- [from, to]],
    Pace = #{sysex_rate => maps:get(rate, Flags, auto)},
    Servers = [serve(to, output, ToWord, Pace), serve(from, input, FromWord, #{})],
    Track = ok(midiio:open_track(to, #{reset_controllers => true})),
    loop(Track, #{from => maps:get(name, From), to => maps:get(name, To)}),
    %% Stopping the output releases its notes.
    lists:foreach(fun gen_server:stop/1, Servers),
    midiio_cli_terminal:end_if_ctrl_c().

serve(Name, Direction, Word, Options) ->
    Target = midiio_cli_ports:target(Direction, Word),
    Spec = Options#{name => Name, direction => Direction, target => Target},
    ok(midiio_port:start_link(midiio_cli_ports:options(Spec))).

%% A name that is mistyped should be an error, and not a long wait.
find(Direction, Word) ->
    Port = midiio_cli_ports:open(Direction, Word, #{}),
    midiio:close(Port),
    flush(),
    midiio:info(Port).

flush() ->
    receive
        {midi, _} -> flush();
        {midi_event, _, _} -> flush()
    after 0 -> ok
    end.

is_echo(#{id := Id}, #{id := Id, name := Name}) -> string:prefix(Name, "Midi Through") =/= nomatch;
is_echo(_, _) -> false.

loop(Track, Names) ->
    receive
        interrupt ->
            ok;
        Message ->
            handle(Message, Track, Names),
            loop(Track, Names)
    end.

handle({midi, Bytes}, Track, Names) ->
    case midiio:send(Track, Bytes) of
        {error, Reason} when Reason =/= disconnected ->
            note("~ts: ~ts", [maps:get(to, Names), midiio:format_error(Reason)]);
        _ -> ok
    end;
handle({midi_event, Port, connected}, _, Names) ->
    note("connected ~s ~ts", [Port, maps:get(Port, Names)]);
handle({midi_event, Port, disconnected}, Track, Names) ->
    %% A keyboard that is unplugged in mid-chord will never send its note-offs, or centre its bend.
    midiio:cancel(Track),
    note("~ts has gone; waiting for it", [maps:get(Port, Names)]);
handle({midi_event, Port, Drop}, _, Names) ->
    note("~ts: ~ts", [maps:get(Port, Names), midiio:format_error(Drop)]);
handle(_, _, _) ->
    ok.
