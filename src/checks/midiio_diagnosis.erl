%% @private Explains an error in the light of the call that returned it, for
%% `midiio:format_error/2'.
%%
%% One reason can have several causes. For example, `not_open' may mean that the port was closed,
%% that its owner exited, or that it has the wrong direction. This module inspects the call's
%% subject, which is what the call acted on, to find out which. If the inspection fails, it falls
%% back to the general text from `midiio_error_text'. docs/glossary.md defines the other terms.
-module(midiio_diagnosis).

-export([explain/2]).

%% The subject is a port, a supervised port, `{file, Path}', or the `{Direction, Target, Options}'
%% of a call that tried to open a port.
-spec explain(term(), term()) -> string().
explain({error, Reason}, Subject) ->
    explain(Reason, Subject);
explain(Reason, Subject) ->
    try
        lists:flatten(io_lib:format("~ts", [diagnose(Reason, Subject)]))
    catch
        error:_ -> midiio_error_text:format(Reason)
    end.

diagnose(Reason, {file, Path}) ->
    [filename:flatten(Path), ": ", midiio_error_text:format(Reason)];
diagnose({not_found, _} = Reason, {Direction, Target, Options}) ->
    %% The target may match a port of the opposite direction. A quality of `nil' means no match.
    Settings = midiio_owner:settings(Direction, Target, Options),
    Opposite = opposite(Direction),
    {ok, Ranked} = midiio_nif:rank_ports(Settings, Opposite, midiio_target:check(Target)),
    case [Name || {Quality, #{name := Name}} <- Ranked, Quality =/= nil] of
        [Name | _] ->
            Quoted = io_lib:write_string(unicode:characters_to_list(Name)),
            io_lib:format(
                "~ts is an ~s, and can't be opened as an ~s", [Quoted, Opposite, Direction]
            );
        [] ->
            [midiio_error_text:format(Reason), address_hint(Settings)]
    end;
diagnose({ambiguous, Names} = Reason, {_, _, _}) ->
    %% The calling process may itself own some of the ports that match.
    Text = midiio_error_text:format(Reason),
    case [Port || Port <- midiio_nif:owned_ports(), has_listed_name(Port, Names)] of
        [] -> Text;
        [_ | _] -> [Text, "; some are this process's own, and opened/0 gives them for closing"]
    end;
diagnose(not_open, Unset) when Unset =:= nil; Unset =:= undefined ->
    [atom_to_list(Unset), " is not a port; the result of opening one was not kept"];
diagnose(not_open, Port) when is_reference(Port) ->
    explain_not_open(midiio_owner:info(Port), Port);
diagnose(not_open, Server) ->
    explain_not_open(midiio_port_client:info(Server), Server);
diagnose(timeout, {Direction, Target, Options}) ->
    #{backend := Backend} = midiio_owner:settings(Direction, Target, Options),
    case midiio_network_options:is_network(Backend) of
        true ->
            io_lib:format(
                "the peer did not answer; check that it is running and listens for ~s on that UDP"
                " port, that its allow list includes this machine, and that no firewall is between",
                [Backend]
            );
        false ->
            midiio_error_text:format(timeout)
    end;
diagnose(timeout, Port) when is_reference(Port) ->
    case midiio_owner:info(Port) of
        #{active := Active} when Active =/= false ->
            "the input is active, so its messages go to its owner's mailbox; recv needs the option"
            " active to be false";
        #{} -> midiio_error_text:format(timeout)
    end;
diagnose(Reason, _) ->
    midiio_error_text:format(Reason).

address_hint(#{backend := Backend}) ->
    case midiio_network_options:is_network(Backend) of
        true -> "; a peer's address needs its UDP port, as in 192.168.1.20:5004 or [::1]:5004";
        false -> ""
    end.

explain_not_open(#{state := closed}, _) ->
    "the port has been closed";
explain_not_open(#{state := owner_exited, owner := Owner}, _) ->
    io_lib:format("the port closed when its owner, ~p, exited", [Owner]);
explain_not_open(#{state := not_found}, Server) ->
    Names = [io_lib:write_atom(Name) || Name <- lists:sort(midiio_port_client:names())],
    Others =
        case Names of
            [] -> "";
            [_ | _] -> ["; here there are: " | lists:join(", ", Names)]
        end,
    io_lib:format("there is no supervised port ~0tp~ts", [Server, Others]);
explain_not_open(#{direction := Direction}, _) ->
    %% The port exists and has not closed, so the remaining cause is its direction.
    io_lib:format("the port is an ~s, and this needs an ~s", [Direction, opposite(Direction)]).

%% In an `ambiguous' error, a name that several ports share may have a suffix such as
%% " (serial 123)", so the port's name only has to be a prefix.
has_listed_name(Port, Names) ->
    #{name := Name} = midiio_owner:info(Port),
    lists:any(fun(Listed) -> string:prefix(Listed, Name) =/= nomatch end, Names).

opposite(input) -> output;
opposite(output) -> input.
