%% @private Validates the option maps of all public functions, and fills in their defaults.
%%
%% A context names the function or process that takes the options. `defaults/1' lists the options
%% that each context allows, and `rule/2' says which values each option accepts. To add an option,
%% add it to both. The options that belong to one backend are declared by that backend in the native
%% code, and are read from there. `midiio_network_options' checks those of the network backends.
-module(midiio_options).

-export([check/2, argument/2, backend/1, backend_names/0, own_options/1, move_to_backend/3]).

-export_type([context/0]).

-type context() ::
    backend | input | output | {supervised, input | output} | track | setopts | subscribe
    | collect | controller | song_file | player | recorder | clock | start
    | stream | from_bytes | to_bytes | assembler | translator.

-define(DEFAULT_MAX_SYSEX, (16 bsl 20)).
%% Each of the 16 UMP groups has one SysEx7 stream and 256 SysEx8 streams.
-define(MAX_SYSEX_STREAMS, (16 * (1 + 256))).
-define(MAX_14_BIT, 16#3FFF).
%% A MIDI file's header has 15 bits for the ticks per quarter note, and 16 for the number of tracks.
-define(MAX_DIVISION, 16#7FFF).
-define(MAX_TRACKS, 16#FFFF).
-define(MAX_DENOMINATOR, (1 bsl 31)).
-define(MAX_SONG_EVENTS, (1 bsl 23)).
%% Controllers 0..31 can be paired with a second controller that carries the LSB.
-define(LAST_MSB_CONTROLLER, 31).
-define(MAX_LIST_LENGTH, 256).
-define(PLAYER_EVENTS, [lyric, text, marker, beat, loop, song]).
-define(IGNORABLE, [sysex, clock, active_sensing, time_code]).

%% Returns the options with their defaults added, or raises `badarg'.
-spec check(context(), term()) -> #{atom() => term()}.
check(Context, Options) when is_map(Options) ->
    BackendOptions = backend_options(Context, Options),
    BackendDefaults = maps:map(fun(_, {Default, _Check}) -> Default end, BackendOptions),
    Defaults = maps:merge(defaults(Context), BackendDefaults),
    Check = fun
        (Key, Value) when is_map_key(Key, Defaults) -> check_option(Key, Value, BackendOptions);
        (Key, Value) -> reject_unknown(Context, Key, Value, maps:keys(Defaults))
    end,
    Given = maps:map(Check, Options),
    Missing = maps:without(maps:keys(Given), Defaults),
    maps:merge(maps:filtermap(fun resolve_default/2, Missing), Given);
check(_, Other) ->
    midiio_error:badarg(Other, <<"options are a map">>).

%% Checks a function's argument by the rule for the option `Key'.
-spec argument(atom(), Value) -> Value.
argument(Key, Value) ->
    case rule(Key, Value) of
        {true, _} -> Value;
        {false, Allowed} -> midiio_error:badarg(Value, "the ~s must be ~s", [Key, Allowed])
    end.

-spec backend_names() -> [atom()].
backend_names() -> [Name || {Name, _, _} <- midiio_nif:backends()].

%% Returns the options that this backend adds to those of every port.
-spec own_options(midiio:backend()) -> [atom()].
own_options(Backend) -> maps:keys(backend_options(input, #{backend => Backend})).

%% Returns the backend that an option map selects. The map may have no other option but `mdns'.
-spec backend(term()) -> midiio:backend().
backend(Options) ->
    maps:get(backend, check(backend, Options)).

%% Returns a port's checked options for the backend that `Selection' gives, with `mdns' if it has
%% that. An option that only the old backend has, such as `baud', is left behind.
-spec move_to_backend(input | output, #{atom() => term()}, #{atom() => term()}) ->
    #{atom() => term()}.
move_to_backend(Direction, Selection, Options) ->
    Allowed = maps:keys(defaults(Direction)) ++ maps:keys(backend_options(Direction, Selection)),
    Kept = maps:with(Allowed, Options),
    maps:merge(check(Direction, Selection), maps:merge(Kept, Selection)).

%% The options that a context allows, with their defaults. The value `unset' allows an option but
%% gives it no default, and `configured' stands for the backend in the application's environment.
defaults(backend) ->
    #{backend => configured};
defaults(input) ->
    maps:merge(port_defaults(), setopts_defaults());
defaults(output) ->
    (port_defaults())#{
        send_timeout => 5000,
        linger => 5000,
        sysex_rate => auto,
        sysex_gap => 0,
        release_notes => true
    };
defaults({supervised, input}) ->
    defaults(input);
defaults({supervised, output}) ->
    (defaults(output))#{release_on_reconnect => false};
defaults(track) ->
    %% These settings are passed to the output's node, whose release may not know `late'.
    #{reset_controllers => false, late => unset};
defaults(setopts) ->
    maps:map(fun(_, _) -> unset end, setopts_defaults());
defaults(subscribe) ->
    #{max_queue => unset};
defaults(collect) ->
    #{count => unset, idle => unset, timeout => 5000};
defaults(controller) ->
    #{pairs => lists:seq(0, ?LAST_MSB_CONTROLLER)};
defaults(player) ->
    #{
        name => unset,
        notify => unset,
        speed => 1,
        loop => false,
        from => 0,
        to => unset,
        routes => [],
        clock_out => [],
        follow => unset,
        events => [],
        chase_notes => false,
        late => play,
        transpose => 0
    };
defaults(start) ->
    #{at => unset};
defaults(song_file) ->
    #{max_events => ?MAX_SONG_EVENTS};
defaults(recorder) ->
    #{
        name => unset,
        backend => unset,
        start => unset,
        clock => unset,
        player => unset,
        time_signature => unset,
        length => unset,
        notify => unset,
        tempo => 120,
        division => 960,
        max_events => 1 bsl 20,
        max_bytes => 64 bsl 20
    };
defaults(clock) ->
    #{name => unset, backend => unset, tempo => 120, tick_when_stopped => false, late => play};
defaults(stream) ->
    #{max_sysex => ?DEFAULT_MAX_SYSEX};
defaults(from_bytes) ->
    (sysex_defaults())#{group => 0, protocol => midi1, flush => false};
defaults(to_bytes) ->
    (defaults(from_bytes))#{group := unset};
defaults(assembler) ->
    (sysex_defaults())#{max_streams => 32};
defaults(translator) ->
    #{protocol => unset}.

%% The keys of a spec that its process checks itself, and removes before it calls `check/2'.
own_keys({supervised, _}) -> [name, direction, target];
own_keys(player) -> [song, output];
own_keys(recorder) -> [inputs];
own_keys(clock) -> [input, output];
own_keys(_) -> [].

sysex_defaults() ->
    (defaults(stream))#{sysex_framing => standard}.

port_defaults() ->
    (sysex_defaults())#{
        backend => configured, client_name => <<"midiio">>, wire => midi1, group => 0
    }.

%% The input options that can be changed after opening.
setopts_defaults() ->
    #{
        active => true,
        format => binary,
        decode => false,
        ignore => [],
        channels => all,
        max_queue => 65536,
        sysex_timeout => 5000,
        sysex => none,
        ump => false
    }.

resolve_default(_, unset) -> false;
resolve_default(backend, configured) -> {true, check_value(backend, configured_backend())};
resolve_default(_, _) -> true.

configured_backend() ->
    ensure_application_loaded(),
    [FirstBuilt | _] = [Name || {Name, true, _} <- midiio_nif:backends()],
    application:get_env(midiio, backend, FirstBuilt).

%% Settings from sys.config appear only when the application is loaded.
ensure_application_loaded() ->
    case application:get_key(midiio, vsn) of
        undefined ->
            _ = application:load(midiio),
            ok;
        {ok, _} ->
            ok
    end.

%% Returns the options that the selected backend adds, as a map from key to `{Default, Check}'.
backend_options({supervised, Direction}, Options) ->
    backend_options(Direction, Options);
backend_options(backend, Options) ->
    maps:with([mdns], backend_options(input, Options));
backend_options(Context, Options) when Context =:= input; Context =:= output ->
    Backend =
        case Options of
            #{backend := Given} -> check_value(backend, Given);
            #{} -> check_value(backend, configured_backend())
        end,
    maps:from_list([
        backend_option(Backend, Option)
     || {Name, _, Declared} <- midiio_nif:backends(), Name =:= Backend, Option <- Declared
    ]);
backend_options(_, _) ->
    #{}.

backend_option(_, {Key, Default, Min, Max}) ->
    {Key, {Default, fun(Value) -> require_valid(Key, Value, in_range(Min, Max, Value)) end}};
backend_option(Backend, Key) ->
    Check = fun(Value) ->
        case midiio_network_options:check(Backend, Key, Value) of
            {ok, Checked} -> Checked;
            {error, Allowed} -> reject_value(Key, Value, Allowed)
        end
    end,
    {Key, {unset, Check}}.

check_option(Key, Value, BackendOptions) when is_map_key(Key, BackendOptions) ->
    #{Key := {_, Check}} = BackendOptions,
    Check(Value);
check_option(Key, Value, _) ->
    check_value(Key, Value).

-spec reject_unknown(context(), term(), term(), [atom()]) -> no_return().
reject_unknown(clock, output, Value, _) ->
    %% The key is left in a clock's spec only if that also has an `input'.
    midiio_error:badarg(#{output => Value}, <<"a clock takes an input or an output, not both">>);
reject_unknown(Context, Key, Value, Options) ->
    Names = [atom_to_list(Name) || Name <- lists:sort(own_keys(Context) ++ Options)],
    midiio_error:badarg(
        #{Key => Value},
        "unknown option ~0tP~s; the options here are ~s",
        [Key, 5, port_hint(Context, Key), lists:join(", ", Names)]
    ).

%% Says where an option belongs, if it was given to the wrong kind of port.
port_hint({supervised, Direction}, Key) ->
    port_hint(Direction, Key);
port_hint(Direction, Key) when Direction =:= input; Direction =:= output ->
    Kinds = [{input, "inputs"}, {output, "outputs"}, {{supervised, output}, "supervised outputs"}],
    case [Text || {Kind, Text} <- Kinds, is_map_key(Key, defaults(Kind))] of
        [First | _] -> [", which is only for ", First];
        [] -> backend_hint(Key)
    end;
port_hint(backend, mdns) ->
    backend_hint(mdns);
port_hint(_, _) ->
    "".

backend_hint(Key) ->
    HasKey = fun(Name) -> lists:member(Key, own_options(Name)) end,
    case lists:map(fun atom_to_list/1, lists:filter(HasKey, backend_names())) of
        [] -> "";
        Names -> [", which needs the backend " | lists:join(" or ", Names)]
    end.

check_value(client_name, Name) ->
    midiio_argument:name(Name);
check_value(Key, Value) ->
    require_valid(Key, Value, rule(Key, Value)).

require_valid(_, Value, {true, _}) ->
    Value;
require_valid(Key, Value, {false, Allowed}) ->
    reject_value(Key, Value, Allowed).

-spec reject_value(atom(), term(), unicode:chardata()) -> no_return().
reject_value(Key, Value, Allowed) ->
    midiio_error:badarg(#{Key => Value}, "the option ~s must be ~s", [Key, Allowed]).

%% Returns whether the value is valid, and a description of the valid values. The description
%% completes the sentence "the option ... must be".
-spec rule(atom(), term()) -> {boolean(), unicode:chardata()}.
rule(backend, {loopback, _}) -> {true, ""};
rule(backend, Value) -> one_of(backend_names(), Value);
rule(max_sysex, Value) -> in_range(2, 1 bsl 30, Value);
rule(max_queue, Value) -> in_range(1, 1 bsl 24, Value);
rule(max_streams, Value) -> in_range(1, ?MAX_SYSEX_STREAMS, Value);
rule(sysex_gap, Value) -> in_range(0, 60000, Value);
rule(count, Value) -> in_range(1, 65536, Value);
rule(max_events, Value) -> in_range(1, ?MAX_SONG_EVENTS, Value);
rule(grid, Value) -> in_range(1, 1 bsl 32, Value);
rule(max_bytes, Value) -> in_range(1, 128 bsl 20, Value);
rule(division, Value) -> in_range(1, ?MAX_DIVISION, Value);
rule(Key, Value) when Key =:= start; Key =:= at ->
    {is_integer(Value), "a value of erlang:monotonic_time(nanosecond)"};
rule(pairs, Value) ->
    list_of(fun(Controller) -> in_range(0, ?LAST_MSB_CONTROLLER, Controller) end, Value);
rule(name, Value) -> {is_process_name(Value), "an atom, {global, Term} or {via, Module, Term}"};
rule(notify, Value) -> {is_pid(Value) orelse is_atom(Value), "a pid or a registered name"};
rule(Key, Value) when Key =:= position; Key =:= from; Key =:= to ->
    {midiio_position:is_valid(Value), midiio_position:description()};
rule(part, {channel, Channel}) -> {is_channel(Channel), "{channel, 0..15}"};
rule(part, Value) -> either(in_range(1, ?MAX_TRACKS, Value), {false, "{channel, 0..15}"});
rule(routes, Value) -> list_of(fun route/1, Value);
rule(clock_out, Value) -> list_of(fun(_) -> {true, "outputs"} end, Value);
rule(Key, Value) when Key =:= follow; Key =:= clock; Key =:= player ->
    {is_process(Value), "the pid or the name of a process"};
rule(time_signature, Value) ->
    {is_time_signature(Value), "{Numerator, Denominator}, which are in 1..255 and a power of two"};
rule(length, Value) ->
    {is_length(Value), "a position after the start, such as {bar, 3} for two bars, but no marker"};
rule(events, Value) -> list_of(fun(Kind) -> one_of(?PLAYER_EVENTS, Kind) end, Value);
rule(transpose, Value) -> in_range(-127, 127, Value);
rule(moment, Value) -> one_of([now, next_loop, at_end], Value);
rule(sixteenths, Value) -> in_range(0, ?MAX_14_BIT, Value);
rule(beat, Value) -> number_between(-1 bsl 40, 1 bsl 40, Value);
rule(speed, Value) -> number_between(0.01, 1000, Value);
rule(tempo, Value) -> number_between(5, 1000, Value);
rule(loop, Value) ->
    {is_loop(Value), "true, false or {From, To}, which are positions at least 1 ms apart"};
rule(group, Value) -> in_range(0, 15, Value);
rule(stream_id, Value) -> in_range(0, 255, Value);
rule(sysex_framing, Value) -> one_of([standard, inclusive], Value);
rule(protocol, Value) -> one_of([midi1, midi2], Value);
rule(ump, Value) -> one_of([false, midi1, midi2], Value);
rule(late, Value) -> one_of([play, skip], Value);
rule(wire, Value) -> one_of([midi1, ump], Value);
rule(format, Value) -> one_of([binary, full], Value);
rule(Key, Value) when
    Key =:= release_notes; Key =:= reset_controllers; Key =:= flush; Key =:= decode;
    Key =:= chase_notes; Key =:= tick_when_stopped; Key =:= release_on_reconnect
->
    one_of([true, false], Value);
rule(active, Value) ->
    either(one_of([true, false, once], Value), in_range(-(1 bsl 31), 1 bsl 31, Value));
rule(sysex_rate, Value) -> either(one_of([auto, infinity], Value), in_range(1, 1 bsl 31, Value));
rule(ignore, Value) -> list_of(fun(Kind) -> one_of(?IGNORABLE, Kind) end, Value);
rule(channels, Value) ->
    either(one_of([all], Value), list_of(fun(Channel) -> in_range(0, 15, Channel) end, Value));
rule(sysex, Value) ->
    {Value =:= none orelse exports_decode(Value), "none, or a module that exports decode/1"};
rule(Key, Value) when
    Key =:= sysex_timeout; Key =:= send_timeout; Key =:= linger; Key =:= idle; Key =:= timeout
->
    {midiio_argument:is_timeout(Value), "a number of milliseconds, or infinity"}.

%% The distance between other kinds of position depends on the song, so the player checks it.
is_loop({From, To}) when is_integer(From), is_integer(To) ->
    From >= 0 andalso To - From >= midiio_position:min_range_ns();
is_loop({From, To}) ->
    midiio_position:is_valid(From) andalso midiio_position:is_valid(To);
is_loop(Value) ->
    is_boolean(Value).

is_time_signature({Numerator, Denominator}) ->
    element(1, in_range(1, 255, Numerator)) andalso
        element(1, in_range(1, ?MAX_DENOMINATOR, Denominator)) andalso
        Denominator band (Denominator - 1) =:= 0;
is_time_signature(_) ->
    false.

is_length({marker, _}) ->
    false;
is_length(Position) ->
    Starts = [0, {tick, 0}, {beat, 0}, {bar, 1}, {bar, 1, 1}],
    midiio_position:is_valid(Position) andalso
        not lists:any(fun(Start) -> Start == Position end, Starts).

%% The player checks a route's output itself.
route(Route) ->
    IsValid =
        case Route of
            {{track, Number}, _} -> element(1, in_range(1, ?MAX_TRACKS, Number));
            {{channel, Channel}, _} -> is_channel(Channel);
            {{port, Number}, _} -> element(1, in_range(0, 255, Number));
            {{device_name, Name}, _} -> is_binary(Name);
            _ -> false
        end,
    Selectors = "{track, N}, {channel, 0..15}, {port, 0..255} or {device_name, Binary}",
    {IsValid, ["{Selector, Output}, where a selector is ", Selectors]}.

is_channel(Channel) -> element(1, in_range(0, 15, Channel)).

is_process({Name, Node}) when is_atom(Name), is_atom(Node) -> true;
is_process(Process) -> is_pid(Process) orelse is_process_name(Process).

is_process_name({global, _}) -> true;
is_process_name({via, Module, _}) -> is_atom(Module);
is_process_name(Name) -> is_atom(Name) andalso Name =/= undefined.

one_of(Atoms, Value) ->
    {lists:member(Value, Atoms), lists:join(" or ", [atom_to_list(Atom) || Atom <- Atoms])}.

in_range(Min, Max, Value) ->
    {
        is_integer(Value) andalso Value >= Min andalso Value =< Max,
        ["in ", integer_to_list(Min), "..", integer_to_list(Max)]
    }.

number_between(Min, Max, Value) ->
    {
        is_number(Value) andalso Value >= Min andalso Value =< Max,
        io_lib:format("a number from ~w to ~w", [Min, Max])
    }.

either({First, FirstText}, {Second, SecondText}) ->
    {First orelse Second, [FirstText, ", or ", SecondText]}.

list_of(Rule, Value) ->
    %% A rule's description doesn't depend on the value.
    {_, Text} = Rule(undefined),
    {all_valid(Rule, Value), ["a list whose items are ", Text]}.

all_valid(Rule, List) when length(List) =< ?MAX_LIST_LENGTH ->
    lists:all(fun(Item) -> element(1, Rule(Item)) end, List);
all_valid(_, _) -> false.

exports_decode(Module) ->
    is_atom(Module) andalso code:ensure_loaded(Module) =:= {module, Module} andalso
        erlang:function_exported(Module, decode, 1).
