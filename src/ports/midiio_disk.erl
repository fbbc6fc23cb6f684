%% @private Reads files and pipes whole, and replaces files without risk to the old contents.
-module(midiio_disk).

-export([read/2, write/2]).

-include_lib("kernel/include/file.hrl").

-define(PIECE, 1 bsl 20).

%% A pipe has no size, so this reads to the end. It stops soon after `Limit' bytes.
-spec read(term(), pos_integer()) -> {ok, binary()} | {error, file:posix() | badarg}.
read(Path, Limit) ->
    case file:open(path(Path), [read, raw, binary]) of
        {ok, File} ->
            try
                read(File, Limit, [])
            after
                file:close(File)
            end;
        {error, _} = Error ->
            Error
    end.

read(_, Room, _) when Room < 0 ->
    {error, efbig};
read(File, Room, Pieces) ->
    case file:read(File, ?PIECE) of
        {ok, Piece} -> read(File, Room - byte_size(Piece), [Pieces, Piece]);
        eof -> {ok, iolist_to_binary(Pieces)};
        {error, _} = Error -> Error
    end.

-spec write(term(), iodata()) -> ok | {error, file:posix() | badarg}.
write(Path, Contents) ->
    case file:read_file_info(path(Path)) of
        {ok, #file_info{type = regular, access = read}} -> {error, eacces};
        {ok, #file_info{type = regular, mode = Mode}} ->
            replace(behind_links(Path), Contents, Mode);
        {ok, #file_info{}} -> file:write_file(Path, Contents);
        {error, enoent} -> replace(behind_links(Path), Contents, default);
        {error, _} = Error -> Error
    end.

path(Path) when is_binary(Path); is_list(Path); is_atom(Path) -> Path;
path(Other) -> midiio_error:badarg(Other, <<"not a file name">>).

%% The system has just followed them, so they don't loop.
behind_links(Path) ->
    case file:read_link_all(Path) of
        {ok, Target} -> behind_links(filename:join(filename:dirname(Path), Target));
        {error, _} -> Path
    end.

replace(Path, Contents, Mode) ->
    Name = io_lib:format(".midiio-~s-~B", [os:getpid(), erlang:unique_integer([positive])]),
    Fresh = filename:join(filename:dirname(Path), Name),
    Result =
        case file:write_file(Fresh, Contents, [sync]) of
            ok ->
                _ = Mode =:= default orelse file:change_mode(Fresh, Mode),
                file:rename(Fresh, Path);
            {error, _} = Error ->
                Error
        end,
    _ = Result =:= ok orelse file:delete(Fresh),
    Result.
