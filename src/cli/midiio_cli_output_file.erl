%% @private The file that `record' or `dump' makes. What they receive may be the only copy, and the
%% file that it is to replace may be the only backup, so neither may be lost.
%%
%% A command calls `open/2' before it listens, `save/2' from time to time with all that it has so
%% far, and `finish/2' at the end. If the destination is new, each save goes straight there. If it
%% exists, the saves go to a file beside it, such as `bank.partial.syx', and only `finish/2'
%% replaces it. When a save fails, another folder is tried, and the new path is printed.
-module(midiio_cli_output_file).

-export([open/2, save/2, finish/2, replaces_a_file/1, is_stream/1]).

-export_type([output_file/0]).

-import(midiio_cli_terminal, [or_fail/2, fail/2, inform/2]).

-include_lib("kernel/include/file.hrl").

-record(output_file, {
    %% The destination as the user gave it, and with its symbolic links followed.
    name :: string(),
    target :: file:name_all(),
    %% A stream is a pipe or a device. It can't be rewritten, so each save appends to it.
    kind :: new | existing | stream,
    force :: boolean(),
    %% A stream is opened at the first save, and stays open so that its reader sees no end yet.
    stream = closed :: closed | {file:io_device(), BytesWritten :: non_neg_integer()},
    %% Where the last save went, and whether that was chosen because of a failure.
    saved_to = none :: file:name_all() | none,
    is_rescued = false :: boolean(),
    %% Whether the last save failed everywhere, which is then not printed again.
    is_failing = false :: boolean()
}).

-opaque output_file() :: #output_file{}.

%% Ends the program unless the file can be written. It is better to learn that now than after a
%% device has sent its only copy.
-spec open(string(), midiio_cli:flags()) -> output_file().
open(Name, Flags) ->
    Force = maps:is_key(force, Flags),
    Kind =
        case file:read_file_info(Name) of
            {ok, #file_info{type = directory}} -> fail("~ts is a folder", [Name]);
            {ok, #file_info{type = regular}} when Force -> existing;
            {ok, #file_info{type = regular}} ->
                fail("~ts is there already; --force replaces it", [Name]);
            {ok, #file_info{}} -> stream;
            {error, _} -> new
        end,
    or_fail(midiio_disk:check_writable(Name), Name),
    Target =
        case Kind of
            stream -> Name;
            _ -> midiio_disk:follow_links(Name)
        end,
    #output_file{name = Name, target = Target, kind = Kind, force = Force}.

-spec replaces_a_file(output_file()) -> boolean().
replaces_a_file(#output_file{kind = Kind}) -> Kind =:= existing.

-spec is_stream(output_file()) -> boolean().
is_stream(#output_file{kind = Kind}) -> Kind =:= stream.

%% `Contents' is all that has come so far. For a stream it must begin with the contents of the last
%% save. Returns `error' if it could be saved nowhere, after printing why.
-spec save(iodata(), output_file()) -> {{ok, file:name_all()} | error, output_file()}.
save(Contents, #output_file{saved_to = Path} = File) when Path =/= none ->
    save_to(Path, Contents, File);
save(Contents, #output_file{kind = stream, name = Name} = File) ->
    case append_to_stream(iolist_to_binary(Contents), File) of
        {ok, Stream} -> {{ok, Name}, File#output_file{stream = Stream}};
        {error, Reason} -> rescue(Name, Reason, Contents, File)
    end;
save(Contents, #output_file{kind = existing, target = Target, name = Name} = File) ->
    Path = unused_path(with_suffix(Target, ".partial")),
    inform("saving to ~ts, so that ~ts stays as it is until the end", [Path, Name]),
    save_to(Path, Contents, File);
save(Contents, #output_file{kind = new, target = Target, force = Force} = File) ->
    %% Another program may have made the file since it was checked.
    case Force andalso filelib:is_file(Target) of
        true -> save(Contents, File#output_file{kind = existing});
        false -> save_to(unused_path(Target), Contents, File)
    end.

append_to_stream(Contents, #output_file{stream = closed, name = Name} = File) ->
    case file:open(Name, [write, raw, binary]) of
        {ok, Device} -> append_to_stream(Contents, File#output_file{stream = {Device, 0}});
        {error, _} = Error -> Error
    end;
append_to_stream(Contents, #output_file{stream = {Device, Written}}) ->
    <<_:Written/binary, New/binary>> = Contents,
    case file:write(Device, New) of
        ok -> {ok, {Device, byte_size(Contents)}};
        {error, _} = Error -> Error
    end.

save_to(Path, Contents, File) ->
    case midiio_disk:write(Path, Contents) of
        ok ->
            {{ok, display_name(Path, File)}, File#output_file{saved_to = Path, is_failing = false}};
        {error, Reason} ->
            rescue(Path, Reason, Contents, File)
    end.

rescue(FailedPath, Reason, Contents, File) ->
    Problem = io_lib:format("~ts: ~ts", [FailedPath, midiio:format_error(Reason)]),
    save_elsewhere(fallback_folders(), Contents, Problem, File).

save_elsewhere([], _, _, #output_file{is_failing = true} = File) ->
    {error, File};
save_elsewhere([], _, Problem, File) ->
    inform("midiio: ~ts; no other folder can take it either", [Problem]),
    {error, File#output_file{is_failing = true}};
save_elsewhere([Folder | Rest], Contents, Problem, #output_file{name = Name} = File) ->
    Path = unused_path(with_suffix(filename:join(Folder, filename:basename(Name)), ".rescued")),
    case midiio_disk:write(Path, Contents) of
        ok ->
            inform("midiio: ~ts; saving to ~ts instead", [Problem, Path]),
            {{ok, Path}, File#output_file{saved_to = Path, is_rescued = true, is_failing = false}};
        {error, _} ->
            save_elsewhere(Rest, Contents, Problem, File)
    end.

fallback_folders() ->
    Variables = ["HOME", "USERPROFILE", "TMPDIR", "TEMP"],
    [Folder || Variable <- Variables, [_ | _] = Folder <- [os:getenv(Variable)]] ++ ["/tmp"].

%% Saves the final contents. An existing destination is replaced, and a new one is saved as by
%% `save/2'. Returns `elsewhere' if a failure has put the contents in another file.
-spec finish(iodata(), output_file()) -> {ok | elsewhere, file:name_all()} | error.
finish(Contents, #output_file{kind = existing, target = Target, name = Name} = File) ->
    case midiio_disk:write(Target, Contents) of
        ok ->
            delete_partial(File),
            {ok, Name};
        {error, Reason} ->
            inform("midiio: ~ts: ~ts; it is unchanged", [Name, midiio:format_error(Reason)]),
            case save(Contents, File) of
                {{ok, Path}, _} -> {elsewhere, Path};
                {error, _} -> error
            end
    end;
finish(Contents, File) ->
    case save(Contents, File) of
        {{ok, Path}, #output_file{is_rescued = false}} -> {ok, Path};
        {{ok, Path}, #output_file{is_rescued = true}} -> {elsewhere, Path};
        {error, _} -> error
    end.

delete_partial(#output_file{saved_to = none}) ->
    ok;
delete_partial(#output_file{saved_to = Path}) ->
    case file:delete(Path) of
        ok -> ok;
        {error, Reason} -> inform("~ts is left behind: ~ts", [Path, midiio:format_error(Reason)])
    end.

display_name(Target, #output_file{target = Target, name = Name}) -> Name;
display_name(Path, _) -> Path.

%% Adds `-new' to the name until no file has it. The system's limit on a name's length ends the
%% search, if nothing else does.
unused_path(Path) ->
    case file:read_link_info(Path) of
        {ok, _} -> unused_path(with_suffix(Path, "-new"));
        {error, _} -> Path
    end.

%% A name that is not valid in the system's encoding is a binary.
with_suffix(Path, Suffix) when is_binary(Path) ->
    iolist_to_binary([filename:rootname(Path), Suffix, filename:extension(Path)]);
with_suffix(Path, Suffix) ->
    filename:rootname(Path) ++ Suffix ++ filename:extension(Path).
