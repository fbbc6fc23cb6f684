#!/usr/bin/env escript
%% Checks the layering of the compiled modules in a folder: layers.escript EBIN
%%
%% It fails if the modules call each other in a cycle, or if a private module calls `midiio', the
%% public API. The modules in src/cli, src/songs and src/transport may call it, since they are built
%% on top of it.

main([Ebin]) ->
    {ok, Xref} = xref:start([{xref_mode, functions}]),
    {ok, [_ | _]} = xref:add_directory(Xref, Ebin, [{warnings, false}]),
    {ok, Cycles} = xref:q(Xref, "components (strict ME)"),
    {ok, Callers} = xref:q(Xref, "domain (strict ME || midiio : Mod)"),
    Violations =
        [{"These modules form a cycle", Cycle} || [_, _ | _] = Cycle <- Cycles] ++
            [{"This private module calls midiio", Module} || Module <- Callers, is_private(Module)],
    _ = [io:format(standard_error, "~s: ~w~n", [Text, Modules]) || {Text, Modules} <- Violations],
    halt(min(1, length(Violations))).

is_private(Module) ->
    Paths = filelib:wildcard(lists:concat(["src/*/", Module, ".erl"])),
    Users = ["src/cli", "src/songs", "src/transport"],
    lists:any(fun(Path) -> not lists:member(filename:dirname(Path), Users) end, Paths).
