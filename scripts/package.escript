#!/usr/bin/env escript
%% Builds the source archive from the file list that Hex reads, and prints its path.

main(_) ->
    {ok, [{application, midiio, App}]} = file:consult("src/midiio.app.src"),
    Name = "midiio-" ++ proplists:get_value(vsn, App),
    Archive = filename:join("_build", Name ++ ".tar.gz"),
    ok = filelib:ensure_dir(Archive),
    Files = [{filename:join(Name, Path), Path} || Path <- proplists:get_value(files, App)],
    ok = erl_tar:create(Archive, Files, [compressed]),
    io:format("~s~n", [Archive]).
