%% @private Every option: where it is allowed, its default and its values.
-module(midiio_options).

-export([check/2, argument/2, backend/1, backend_names/0]).

-export_type([context/0]).

-type context() ::
    backend | input | output | track | setopts | subscribe
    | collect | controller | player | recorder | clock
    | stream | from_bytes | to_bytes | assembler | translator.

-define(MAX_SYSEX, 16 bsl 20).
-define(IGNORABLE, [sysex, clock, active_sensing, time_code]).

%% Returns the options with their defaults, or raises `badarg'.
-spec check(context(), term()) -> #{atom() => term()}.
check(Context, Options) when is_map(Options) ->
    Own = backends_own(Context, Options),
    Defaults = maps:merge(defaults(Context), maps:map(fun(_, {Value, _}) -> Value end, Own)),
    Given = maps:map(fun(Key, Value) -> option(Key, Value, Defaults, Own) end, Options),
    maps:merge(maps:filtermap(fun default/2, maps:without(maps:keys(Given), Defaults)), Given);
check(_, Other) ->
    midiio_error:badarg(Other, <<"options are a map">>).

%% For an argument that has the values of an option.
-spec argument(atom(), Value) -> Value.
argument(Key, Value) ->
    case rule(Key, Value) of
        {true, _} -> Value;
        {false, Allowed} -> midiio_error:badarg(Value, "the ~s must be ~s", [Key, Allowed])
    end.

-spec backend_names() -> [atom()].
backend_names() -> [Name || {Name, _, _} <- midiio_nif:backends()].

-spec backend(term()) -> midiio:backend().
backend(Options) ->
    maps:get(backend, check(backend, Options)).

%% `unset' allows an option without giving it a default.
defaults(backend) ->
    #{backend => configured};
defaults(input) ->
    maps:merge(port_defaults(), changeable_defaults());
defaults(output) ->
    (port_defaults())#{
        send_timeout => 5000,
        linger => 5000,
        sysex_rate => auto,
        sysex_gap => 0,
        release_notes => true
    };
defaults(track) ->
    #{reset_controllers => false};
defaults(setopts) ->
    maps:map(fun(_, _) -> unset end, changeable_defaults());
defaults(subscribe) ->
    #{max_queue => unset};
defaults(collect) ->
    #{count => unset, idle => unset, timeout => 5000};
defaults(controller) ->
    #{pairs => lists:seq(0, 31)};
defaults(player) ->
    #{name => unset, notify => unset, speed => 1, loop => false};
defaults(recorder) ->
    #{
        name => unset,
        backend => unset,
        start => unset,
        tempo => 120,
        division => 960,
        max_events => 1 bsl 20,
        max_bytes => 64 bsl 20
    };
defaults(clock) ->
    #{name => unset, backend => unset, tempo => 120};
defaults(stream) ->
    #{max_sysex => ?MAX_SYSEX};
defaults(from_bytes) ->
    (sysex_defaults())#{group => 0, protocol => midi1, flush => false};
defaults(to_bytes) ->
    (defaults(from_bytes))#{group := unset};
defaults(assembler) ->
    (sysex_defaults())#{max_streams => 32};
defaults(translator) ->
    #{protocol => unset}.

sysex_defaults() ->
    (defaults(stream))#{sysex_framing => standard}.

port_defaults() ->
    (sysex_defaults())#{backend => configured, client_name => <<"midiio">>, wire => midi1,
        group => 0}.

changeable_defaults() ->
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

default(_, unset) -> false;
default(backend, configured) -> {true, value(backend, configured_backend())};
default(_, _) -> true.

configured_backend() ->
    %% Settings from sys.config appear only when the application is loaded.
    _ = application:get_key(midiio, vsn) =:= undefined andalso application:load(midiio),
    application:get_env(midiio, backend, hd([Name || {Name, true, _} <- midiio_nif:backends()])).

backends_own(Context, Options) when Context =:= input; Context =:= output ->
    Backend = backend(maps:with([backend], Options)),
    maps:from_list([
        {Key, {Default, fun(Value) -> in_range(Min, Max, Value) end}}
     || {Name, _, Own} <- midiio_nif:backends(), Name =:= Backend, {Key, Default, Min, Max} <- Own
    ]);
backends_own(_, _) ->
    #{}.

option(Key, Value, _, Own) when is_map_key(Key, Own) ->
    #{Key := {_, Rule}} = Own,
    judged(Key, Value, Rule(Value));
option(Key, Value, Defaults, _) when is_map_key(Key, Defaults) ->
    value(Key, Value);
option(Key, Value, Defaults, _) ->
    Known = lists:join(", ", [atom_to_list(Name) || Name <- lists:sort(maps:keys(Defaults))]),
    midiio_error:badarg(
        #{Key => Value}, "unknown option ~0tP; the options here are ~s", [Key, 5, Known]
    ).

value(client_name, Name) ->
    midiio_argument:name(Name);
value(Key, Value) ->
    judged(Key, Value, rule(Key, Value)).

judged(_, Value, {true, _}) ->
    Value;
judged(Key, Value, {false, Allowed}) ->
    midiio_error:badarg(#{Key => Value}, "the option ~s must be ~s", [Key, Allowed]).

rule(backend, {loopback, _}) -> {true, ""};
rule(backend, Value) -> one_of(backend_names(), Value);
rule(max_sysex, Value) -> in_range(2, 1 bsl 30, Value);
rule(max_queue, Value) -> in_range(1, 1 bsl 24, Value);
rule(max_streams, Value) -> in_range(1, 4112, Value);
rule(sysex_gap, Value) -> in_range(0, 60000, Value);
rule(count, Value) -> in_range(1, 65536, Value);
rule(max_events, Value) -> in_range(1, 8000000, Value);
rule(max_bytes, Value) -> in_range(1, 128 bsl 20, Value);
rule(division, Value) -> in_range(1, 32767, Value);
rule(start, Value) -> {is_integer(Value), "a value of erlang:monotonic_time(nanosecond)"};
rule(pairs, Value) -> list_of(fun(Controller) -> in_range(0, 31, Controller) end, Value);
rule(name, Value) -> {is_atom(Value) andalso Value =/= undefined, "an atom"};
rule(notify, Value) -> {is_pid(Value) orelse is_atom(Value), "a pid or a registered name"};
rule(position, Value) -> {is_integer(Value) andalso Value >= 0, "a number of nanoseconds, from 0"};
rule(track, Value) -> in_range(1, 65535, Value);
rule(sixteenths, Value) -> in_range(0, 16383, Value);
rule(beat, Value) -> between(-1 bsl 40, 1 bsl 40, Value);
rule(speed, Value) -> between(0.01, 1000, Value);
rule(tempo, Value) -> between(5, 1000, Value);
rule(loop, {From, To}) when is_integer(From), is_integer(To), From >= 0, To - From >= 1000000 ->
    {true, ""};
rule(loop, Value) ->
    {is_boolean(Value), "true, false or {From, To}, in nanoseconds and at least 1 ms apart"};
rule(group, Value) -> in_range(0, 15, Value);
rule(stream_id, Value) -> in_range(0, 255, Value);
rule(sysex_framing, Value) -> one_of([standard, inclusive], Value);
rule(protocol, Value) -> one_of([midi1, midi2], Value);
rule(ump, Value) -> one_of([false, midi1, midi2], Value);
rule(wire, Value) -> one_of([midi1, ump], Value);
rule(format, Value) -> one_of([binary, full], Value);
rule(Key, Value) when
    Key =:= release_notes; Key =:= reset_controllers; Key =:= flush; Key =:= decode
->
    one_of([true, false], Value);
rule(active, Value) ->
    either(one_of([true, false, once], Value), in_range(-(1 bsl 31), 1 bsl 31, Value));
rule(sysex_rate, Value) -> either(one_of([auto, infinity], Value), in_range(1, 1 bsl 31, Value));
rule(ignore, Value) -> list_of(fun(Kind) -> one_of(?IGNORABLE, Kind) end, Value);
rule(channels, Value) ->
    either(one_of([all], Value), list_of(fun(Channel) -> in_range(0, 15, Channel) end, Value));
rule(sysex, Value) ->
    {Value =:= none orelse decodes(Value), "none, or a module that exports decode/1"};
rule(Key, Value) when
    Key =:= sysex_timeout; Key =:= send_timeout; Key =:= linger; Key =:= idle; Key =:= timeout
->
    {midiio_argument:is_timeout(Value), "a number of milliseconds, or infinity"}.

one_of(Atoms, Value) ->
    {lists:member(Value, Atoms), lists:join(" or ", [atom_to_list(Atom) || Atom <- Atoms])}.

in_range(Min, Max, Value) ->
    {
        is_integer(Value) andalso Value >= Min andalso Value =< Max,
        ["in ", integer_to_list(Min), "..", integer_to_list(Max)]
    }.

between(Min, Max, Value) ->
    {
        is_number(Value) andalso Value >= Min andalso Value =< Max,
        io_lib:format("a number from ~w to ~w", [Min, Max])
    }.

either({First, FirstText}, {Second, SecondText}) ->
    {First orelse Second, [FirstText, ", or ", SecondText]}.

list_of(Rule, Value) ->
    {_, Text} = Rule(undefined),
    {all(Rule, Value), ["a list whose items are ", Text]}.

all(Rule, List) when length(List) =< 256 ->
    lists:all(fun(Item) -> element(1, Rule(Item)) end, List);
all(_, _) -> false.

decodes(Module) ->
    is_atom(Module) andalso code:ensure_loaded(Module) =:= {module, Module} andalso
        erlang:function_exported(Module, decode, 1).
