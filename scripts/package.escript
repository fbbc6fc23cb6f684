#!/usr/bin/env escript
%% Builds the archive from the file list that Hex reads, and prints its path.
%%
%%   package.escript [FOLDER]   with the libraries that scripts/prebuild has left in FOLDER

-define(HEX_LIMIT, 8000000).

main(Libraries) ->
    {ok, [{application, midiio, App}]} = file:consult("src/midiio.app.src"),
    Name = "midiio-" ++ proplists:get_value(vsn, App),
    Archive = lists:flatten(["_build/", Name, ["-source" || Libraries =:= []], ".tar.gz"]),
    ok = filelib:ensure_dir(Archive),
    Sources = proplists:get_value(files, App) -- ["prebuilt"],
    Files =
        [{filename:join(Name, Path), Path} || Path <- Sources] ++
            [{filename:join(Name, "prebuilt"), Folder} || Folder <- Libraries],
    ok = erl_tar:create(Archive, Files, [compressed]),
    filelib:file_size(Archive) < ?HEX_LIMIT orelse error({too_large_for_hex, Archive}),
    io:format("~s~n", [Archive]).
