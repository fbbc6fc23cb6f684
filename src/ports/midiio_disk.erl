%% @private Reads and writes whole files. Every song and SysEx dump is written by `write/2', which
%% leaves the old file whole until the new one is whole and on the disk.
-module(midiio_disk).

-export([read/2, write/2, check_writable/1, follow_links/1]).

-include_lib("kernel/include/file.hrl").

-define(READ_BYTES, (1 bsl 20)).
%% Linux follows no more symbolic links than this in one path.
-define(MAX_LINKS, 40).
%% One block is enough to find out whether a disk is full.
-define(PROBE_BYTES, 4096).
-define(PERMISSION_BITS, 8#7777).

-type error() :: {error, file:posix() | badarg}.

%% Returns `{error, efbig}' for more than `Limit' bytes. A regular file is then not read at all.
-spec read(term(), pos_integer()) -> {ok, binary()} | error().
read(Path, Limit) ->
    with_file(check_path(Path), [read], fun(File) ->
        case file:read_file_info(File) of
            {ok, #file_info{type = regular, size = Size}} when Size > Limit -> {error, efbig};
            %% The extra byte is for files that claim a size of 0, since reading 0 bytes never ends.
            {ok, #file_info{type = regular, size = Size}} -> read_rest(File, Size + 1, Limit, []);
            %% A pipe has no size.
            _ -> read_rest(File, ?READ_BYTES, Limit, [])
        end
    end).

read_rest(_, _, BytesLeft, _) when BytesLeft < 0 ->
    {error, efbig};
read_rest(File, Count, BytesLeft, Pieces) ->
    case {file:read(File, Count), Pieces} of
        {{ok, Piece}, _} ->
            read_rest(File, ?READ_BYTES, BytesLeft - byte_size(Piece), [Piece | Pieces]);
        %% A regular file is read in one piece, and needs no second copy.
        {eof, [Whole]} ->
            {ok, Whole};
        {eof, _} ->
            {ok, iolist_to_binary(lists:reverse(Pieces))};
        {{error, _} = Error, _} ->
            Error
    end.

%% Writes a temporary file beside the destination, syncs it, and renames it. A symbolic link is
%% followed, even if it leads nowhere yet. A file that is replaced keeps its mode. A stream, which
%% is a pipe or a device, can't be replaced, and is written to directly.
-spec write(term(), iodata()) -> ok | error().
write(Path, Contents) ->
    case destination(check_path(Path)) of
        {file, Target, OldInfo} ->
            with_temporary_file(Target, OldInfo, Contents, fun(Temporary) ->
                rename_and_sync(Temporary, Target)
            end);
        stream ->
            file:write_file(Path, Contents);
        {error, _} = Error ->
            Error
    end.

%% Tries all that `write/2' does except the renaming, and so leaves the destination as it is.
-spec check_writable(file:name_all()) -> ok | error().
check_writable(Path) ->
    case destination(Path) of
        {file, Target, OldInfo} ->
            with_temporary_file(Target, OldInfo, <<0:?PROBE_BYTES/unit:8>>, fun file:delete/1);
        stream ->
            ok;
        {error, _} = Error ->
            Error
    end.

-spec follow_links(file:name_all()) -> file:name_all().
follow_links(Path) -> follow_links(Path, ?MAX_LINKS).

follow_links(Path, LinksLeft) ->
    case file:read_link_all(Path) of
        {ok, Target} when LinksLeft > 0 ->
            follow_links(filename:join(filename:dirname(Path), Target), LinksLeft - 1);
        _ ->
            Path
    end.

check_path(Path) when is_binary(Path); is_list(Path); is_atom(Path) -> Path;
check_path(Other) -> midiio_error:badarg(Other, <<"not a file name">>).

destination(Path) ->
    case file:read_file_info(Path) of
        %% Renaming would replace a file that its owner has made read-only.
        {ok, #file_info{type = regular, access = read}} -> {error, eacces};
        {ok, #file_info{type = regular} = Info} -> {file, follow_links(Path), Info};
        {ok, #file_info{type = directory}} -> {error, eisdir};
        {ok, #file_info{}} -> stream;
        {error, enoent} -> {file, follow_links(Path), none};
        {error, _} = Error -> Error
    end.

%% Calls `Finish' with the name of a new file that has the contents. If a step fails, that file is
%% deleted. Its name is random, so that one which a killed program has left is never in the way.
with_temporary_file(Target, OldInfo, Contents, Finish) ->
    {Random, _} = rand:uniform_s(1 bsl 56, rand:seed_s(exsss)),
    Temporary = filename:join(filename:dirname(Target), ".midiio-" ++ integer_to_list(Random, 36)),
    Fill = fun(File) ->
        in_sequence([
            fun() -> copy_permissions(OldInfo, Temporary) end,
            fun() -> file:write(File, Contents) end,
            fun() -> file:sync(File) end
        ])
    end,
    Steps = [
        fun() -> with_file(Temporary, [write, exclusive], Fill) end,
        fun() -> Finish(Temporary) end
    ],
    case in_sequence(Steps) of
        ok ->
            ok;
        {error, _} = Error ->
            %% The first error is the one to report. The file may not even exist.
            _ = file:delete(Temporary),
            Error
    end.

%% This comes before the contents, so that a private file is never readable by others.
copy_permissions(none, _) ->
    ok;
copy_permissions(#file_info{mode = Mode, uid = Owner, gid = Group}, Path) ->
    %% Only root may give a file to another user. Anyone else stays the owner of the new file.
    _ = file:change_owner(Path, Owner, Group),
    case file:read_file_info(Path) of
        %% A file system such as FAT gives all files one mode, and refuses to change it.
        {ok, #file_info{mode = Mode}} -> ok;
        {ok, _} -> file:change_mode(Path, Mode band ?PERMISSION_BITS);
        {error, _} = Error -> Error
    end.

%% A renaming survives a power cut only once its folder has been synced.
rename_and_sync(From, To) ->
    case file:rename(From, To) of
        ok -> sync_folder(filename:dirname(To), os:type());
        {error, _} = Error -> Error
    end.

sync_folder(_, {win32, _}) ->
    ok;
sync_folder(Folder, _) ->
    case with_file(Folder, [read, directory], fun file:sync/1) of
        %% The file system can't sync a folder, or this folder may be written but not read.
        {error, Reason} when Reason =:= einval; Reason =:= enotsup; Reason =:= eacces -> ok;
        Result -> Result
    end.

with_file(Path, Modes, Use) ->
    case file:open(Path, [raw, binary | Modes]) of
        {ok, File} ->
            Result = Use(File),
            case file:close(File) of
                {error, _} = Error when Result =:= ok -> Error;
                _ -> Result
            end;
        {error, _} = Error ->
            Error
    end.

%% Runs the steps until one of them fails.
in_sequence([]) ->
    ok;
in_sequence([Step | Rest]) ->
    case Step() of
        ok -> in_sequence(Rest);
        {error, _} = Error -> Error
    end.
