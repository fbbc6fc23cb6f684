%% @private Finds out which of a reason's causes it was, by looking at what the call was about.
-module(midiio_diagnosis).

-export([text/2]).

-spec text(term(), term()) -> string().
text({error, Reason}, About) ->
    text(Reason, About);
text(Reason, About) ->
    try
        lists:flatten(io_lib:format("~ts", [words(Reason, About)]))
    catch
        error:_ -> midiio_words:text(Reason)
    end.

words(Reason, {file, Path}) ->
    [filename:flatten(Path), ": ", midiio_words:text(Reason)];
words({not_found, _} = Reason, {Direction, Target, Options}) ->
    Backend = maps:get(backend, midiio_owner:settings(Direction, Target, Options)),
    {ok, Ranked} = midiio_nif:rank(Backend, other(Direction), midiio_target:check(Target)),
    case [Name || {Closeness, #{name := Name}} <- Ranked, Closeness =/= nil] of
        [Name | _] ->
            Quoted = io_lib:write_string(unicode:characters_to_list(Name)),
            io_lib:format(
                "~ts is an ~s, and can't be opened as an ~s", [Quoted, other(Direction), Direction]
            );
        [] ->
            midiio_words:text(Reason)
    end;
words({ambiguous, Names} = Reason, {_, _, _}) ->
    Own = [Port || Port <- midiio_nif:opened(), is_named(Port, Names)],
    Hint = "; some are this process's own, and opened/0 gives them for closing",
    [midiio_words:text(Reason), [Hint || Own =/= []]];
words(not_open, Nothing) when Nothing =:= nil; Nothing =:= undefined ->
    [atom_to_list(Nothing), " is not a port; the result of opening one was not kept"];
words(not_open, Port) ->
    Info = if
        is_reference(Port) -> midiio_owner:info(Port);
        true -> midiio_port_client:info(Port)
    end,
    not_open(Info, Port);
words(timeout, Port) when is_reference(Port) ->
    case midiio_owner:info(Port) of
        #{active := Active} when Active =/= false ->
            "the input is active, so its messages go to its owner's mailbox; recv needs the option"
            " active to be false";
        #{} -> midiio_words:text(timeout)
    end;
words(Reason, _) ->
    midiio_words:text(Reason).

not_open(#{state := closed}, _) ->
    "the port has been closed";
not_open(#{state := owner_exited, owner := Owner}, _) ->
    io_lib:format("the port closed when its owner, ~p, exited", [Owner]);
not_open(#{state := not_found}, Server) ->
    Names = [io_lib:write_atom(Name) || Name <- lists:sort(midiio_port_client:names())],
    Others = [["; here there are: " | lists:join(", ", Names)] || Names =/= []],
    io_lib:format("there is no supervised port ~0tp~ts", [Server, Others]);
not_open(#{direction := Direction}, _) ->
    io_lib:format("the port is an ~s, and this needs an ~s", [Direction, other(Direction)]).

is_named(Port, Names) ->
    #{name := Name} = midiio_owner:info(Port),
    lists:any(fun(Listed) -> string:prefix(Listed, Name) =/= nomatch end, Names).

other(input) -> output;
other(output) -> input.
