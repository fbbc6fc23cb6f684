%% @private Raises `badarg' with words, and blames the argument that caused it.
-module(midiio_error).

-export([badarg/2, badarg/3, checked/2, checked/3, blame/2, format_error/2]).

-spec badarg(term(), unicode:chardata()) -> no_return().
badarg(Culprit, Text) ->
    Info = #{module => ?MODULE, cause => unicode:characters_to_binary(Text), position => 1},
    erlang:error(badarg, [Culprit], [{error_info, Info}]).

-spec badarg(term(), io:format(), [term()]) -> no_return().
badarg(Culprit, Format, Arguments) ->
    badarg(Culprit, io_lib:format(Format, Arguments, [{chars_limit, 400}])).

%% Raises what a NIF found wrong with `Culprit', and passes any other result on.
-spec checked(term(), term()) -> term().
checked(Result, Culprit) -> checked(Result, Culprit, Culprit).

-spec checked(term(), Port :: term(), Data :: term()) -> term().
checked({error, {badarg, port, Text}}, Port, _) -> badarg(Port, Text);
checked({error, {badarg, Text}}, _, Data) -> badarg(Data, Text);
checked(Result, _, _) -> Result.

%% The options with which a function that has these arguments raises a caught `badarg' again.
-spec blame([term(), ...], erlang:stacktrace()) -> [{error_info, map()}].
blame(Arguments, [{_, _, Raised, Location} | _] = Stack) ->
    case proplists:get_value(error_info, Location) of
        #{module := ?MODULE, position := Position} = Info when is_list(Raised) ->
            [{error_info, Info#{position := position(lists:nth(Position, Raised), Arguments)}}];
        _ ->
            erlang:raise(error, badarg, Stack)
    end.

%% A culprit that is no argument is a part of one, or was made from it: an option, or a message.
position(Culprit, Arguments) ->
    Numbered = lists:enumerate(Arguments),
    Same = [N || {N, Argument} <- Numbered, Argument =:= Culprit],
    Holding = [N || {N, Argument} <- Numbered, holds(Argument, Culprit)],
    Made = [N || {N, Argument} <- Numbered, flattens_to(Argument, Culprit)],
    Data = [N || {N, Argument} <- Numbered, is_list(Argument) orelse is_tuple(Argument)],
    hd(Same ++ Holding ++ Made ++ lists:reverse(Data) ++ [length(Arguments)]).

flattens_to(Term, Bytes) ->
    try
        iolist_to_binary(Term) =:= Bytes
    catch
        error:badarg -> false
    end.

holds(Part, Part) -> true;
holds(#{} = Map, #{} = Part) when Part =/= #{} ->
    maps:with(maps:keys(Part), Map) =:= Part orelse holds(maps:values(Map), Part);
holds(#{} = Map, Part) -> holds(maps:values(Map), Part);
holds({_, Inner}, Part) -> holds(Inner, Part);
holds([Item | Rest], Part) -> Item =:= Part orelse holds(Rest, Part);
holds(_, _) -> false.

%% Called by erl_error and by Elixir.
-spec format_error(term(), erlang:stacktrace()) -> #{pos_integer() => binary()}.
format_error(_, [{_, _, _, Location} | _]) ->
    #{cause := Text, position := Position} = proplists:get_value(error_info, Location),
    #{Position => Text}.
