%% @private Raises `badarg' with an explanation that the shell prints beside the argument at fault.
%% It uses the extended error information of EEP 54.
%%
%% Raising takes two steps. A check deep in the library calls `badarg/2,3' with the offending value,
%% the culprit. The public function catches that exception with the `?BLAMING' macro, and raises it
%% again as its own, using `blame/2' to find which of its arguments contained the culprit.
-module(midiio_error).

-export([badarg/2, badarg/3, check_result/2, check_result/3, blame/2, format_error/2]).

-export_type([badarg_result/0]).

%% How a NIF reports a bad argument. The form with `port' blames the port or handle, not the data.
-type badarg_result() :: {error, {badarg, Text :: binary()} | {badarg, port, Text :: binary()}}.

%% The limit keeps a huge argument from making a huge message.
-define(MAX_TEXT_CHARS, 400).

-spec badarg(term(), unicode:chardata()) -> no_return().
badarg(Culprit, Text) ->
    Info = #{module => ?MODULE, cause => unicode:characters_to_binary(Text), position => 1},
    erlang:error(badarg, midiio_redaction:term([Culprit]), [{error_info, Info}]).

-spec badarg(term(), io:format(), [term()]) -> no_return().
badarg(Culprit, Format, Arguments) ->
    badarg(Culprit, io_lib:format(Format, Arguments, [{chars_limit, ?MAX_TEXT_CHARS}])).

%% Raises `badarg' if a NIF returned a `badarg_result()', and returns any other result unchanged.
-spec check_result(term(), term()) -> term().
check_result(Result, Culprit) -> check_result(Result, Culprit, Culprit).

%% Does the same for a NIF that takes both a port and data, and may find fault with either.
-spec check_result(term(), Port :: term(), Data :: term()) -> term().
check_result({error, {badarg, port, Text}}, Port, _) -> badarg(Port, Text);
check_result({error, {badarg, Text}}, _, Data) -> badarg(Data, Text);
check_result(Result, _, _) -> Result.

%% Returns the options for `erlang:error/3' with which a function that was called with `Arguments'
%% raises a caught `badarg' again. A `badarg' that didn't come from this module is re-raised as is.
-spec blame([term(), ...], erlang:stacktrace()) -> [{error_info, map()}].
blame(Arguments, [{_, _, Raised, Location} | _] = Stack) ->
    case proplists:get_value(error_info, Location) of
        #{module := ?MODULE, position := Position} = Info when is_list(Raised) ->
            Culprit = lists:nth(Position, Raised),
            [{error_info, Info#{position := position(Culprit, midiio_redaction:term(Arguments))}}];
        _ ->
            erlang:raise(error, badarg, midiio_redaction:stack(Stack))
    end.

%% Finds the argument to blame. The culprit is often not an argument itself, but a part of one (an
%% option, or a message in a list) or a binary that was made from one. The candidates are ranked
%% from the most to the least certain, and the last argument is the final guess.
position(Culprit, Arguments) ->
    Numbered = lists:enumerate(Arguments),
    Equal = [N || {N, Argument} <- Numbered, Argument =:= Culprit],
    Containing = [N || {N, Argument} <- Numbered, contains(Argument, Culprit)],
    Flattened = [N || {N, Argument} <- Numbered, flattens_to(Argument, Culprit)],
    Compound = [N || {N, Argument} <- Numbered, is_list(Argument) orelse is_tuple(Argument)],
    hd(Equal ++ Containing ++ Flattened ++ lists:reverse(Compound) ++ [length(Arguments)]).

flattens_to(Term, Bytes) ->
    try
        iolist_to_binary(Term) =:= Bytes
    catch
        error:badarg -> false
    end.

%% A bad option is reported as a map of that one key, so a map contains each of its submaps.
contains(Part, Part) -> true;
contains(#{} = Map, #{} = Part) when Part =/= #{} ->
    maps:with(maps:keys(Part), Map) =:= Part orelse contains(maps:values(Map), Part);
contains(#{} = Map, Part) -> contains(maps:values(Map), Part);
contains({_, Inner}, Part) -> contains(Inner, Part);
contains([Item | Rest], Part) -> Item =:= Part orelse contains(Rest, Part);
contains(_, _) -> false.

%% The EEP 54 callback, which `erl_error' and Elixir call when they print the exception.
-spec format_error(term(), erlang:stacktrace()) -> #{pos_integer() => binary()}.
format_error(_, [{_, _, _, Location} | _]) ->
    #{cause := Text, position := Position} = proplists:get_value(error_info, Location),
    #{Position => Text}.
