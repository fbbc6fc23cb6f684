#!/usr/bin/env escript
%% Builds the release archive from the same file list that Hex uses, and prints its path.
%%
%%   package.escript [FOLDER]   also packs the libraries that scripts/prebuild has built in FOLDER

-define(HEX_LIMIT, 8000000).

main(Libraries) ->
    {ok, [{application, midiio, App}]} = file:consult("src/midiio.app.src"),
    Name = "midiio-" ++ proplists:get_value(vsn, App),
    Archive =
        case Libraries of
            [] -> "_build/" ++ Name ++ "-source.tar.gz";
            _ -> "_build/" ++ Name ++ ".tar.gz"
        end,
    ok = filelib:ensure_dir(Archive),
    Sources = proplists:get_value(files, App) -- ["prebuilt"],
    Files =
        [{filename:join(Name, Path), Path} || Path <- Sources] ++
            [{filename:join(Name, "prebuilt"), Folder} || Folder <- Libraries],
    ok = erl_tar:create(Archive, Files, [compressed]),
    case filelib:file_size(Archive) < ?HEX_LIMIT of
        true -> io:format("~s~n", [Archive]);
        false -> error({too_large_for_hex, Archive})
    end.
