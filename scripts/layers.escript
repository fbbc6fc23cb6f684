#!/usr/bin/env escript
%% Fails if the compiled modules in a folder call each other in a circle, or if a private one calls
%% the facade. The command-line tool and the songs may, as any user does.

main([Ebin]) ->
    {ok, Xref} = xref:start([{xref_mode, functions}]),
    {ok, [_ | _]} = xref:add_directory(Xref, Ebin, [{warnings, false}]),
    {ok, Circles} = xref:q(Xref, "components (strict ME)"),
    {ok, Callers} = xref:q(Xref, "domain (strict ME || midiio : Mod)"),
    Faults =
        [{"These modules form a circle", Circle} || [_, _ | _] = Circle <- Circles] ++
            [{"This private module calls midiio", Module} || Module <- Callers, is_private(Module)],
    _ = [io:format(standard_error, "~s: ~w~n", [Text, Modules]) || {Text, Modules} <- Faults],
    halt(min(1, length(Faults))).

is_private(Module) ->
    Paths = filelib:wildcard(lists:concat(["src/*/", Module, ".erl"])),
    Users = ["src/cli", "src/songs"],
    lists:any(fun(Path) -> not lists:member(filename:dirname(Path), Users) end, Paths).
