%% @private Finds the secrets in terms that have not been checked, and wraps them with
%% `midiio_secret', so that the terms can be stored or printed.
-module(midiio_redaction).

-export([options/1, term/1, stack/1]).

%% These limits keep a huge argument, such as a song, from being copied. Options are never as deep
%% or as long.
-define(MAX_DEPTH, 5).
-define(MAX_ITEMS, 256).

%% Wraps the secrets among a map's own keys. The result means the same as the argument.
-spec options(Options) -> Options.
options(#{} = Options) -> maps:map(fun option/2, Options);
options(Other) -> Other.

%% Wraps whatever looks like a secret, also in nested terms and in keyword lists, because a bad
%% argument can have any form. The result is only for printing.
-spec term(term()) -> term().
term(Term) -> term(Term, ?MAX_DEPTH).

%% Does the same for the arguments in a stack trace.
-spec stack(erlang:stacktrace()) -> erlang:stacktrace().
stack(Stack) -> lists:map(fun frame/1, Stack).

frame({Module, Function, Arguments, Location}) -> {Module, Function, term(Arguments), Location};
frame({Fun, Arguments, Location}) -> {Fun, term(Arguments), Location}.

term(Term, 0) ->
    Term;
term(Map, Depth) when map_size(Map) =< ?MAX_ITEMS ->
    maps:map(fun(Key, Value) -> term(option(Key, Value), Depth - 1) end, Map);
term({Key, Value}, Depth) when is_atom(Key) ->
    {Key, term(option(Key, Value), Depth - 1)};
term(Tuple, Depth) when tuple_size(Tuple) =< ?MAX_ITEMS ->
    list_to_tuple(items(tuple_to_list(Tuple), ?MAX_ITEMS, Depth - 1));
term(List, Depth) when is_list(List) ->
    items(List, ?MAX_ITEMS, Depth - 1);
term(Other, _) ->
    Other.

items([Item | Rest], Count, Depth) when Count > 0 ->
    [term(Item, Depth) | items(Rest, Count - 1, Depth)];
items(Rest, _, _) ->
    Rest.

option(user, {Name, Password}) -> {Name, midiio_secret:wrap(Password)};
%% There is no option `password', but it is a likely mistake.
option(Key, Value) when Key =:= secret; Key =:= user; Key =:= password -> midiio_secret:wrap(Value);
option(_, Value) -> Value.
