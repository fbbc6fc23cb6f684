%% @private Opens tracks, and serves those whose owner is on another node. There a keeper owns the
%% track in its place, and ends with that owner or its node.
-module(midiio_track).

-export([open/1, close/1, info/1]).
-export([open_for/2, at_home/2, keep/3]).

-spec open(term()) -> {ok, reference()} | {error, midiio:reason()}.
open(Out) when is_reference(Out), node(Out) =:= node() ->
    midiio_error:checked(midiio_nif:open_track(Out), Out);
open(Server) ->
    case midiio_port_client:name(Server) of
        {ok, {Name, Node}} when Node =/= node() ->
            midiio_port_client:remote(Node, {?MODULE, open_for, [self(), Name]});
        {ok, {Name, _}} ->
            case midiio_port_client:info(Name) of
                #{open := true} -> midiio_nif:open_track(Name);
                #{} -> {error, not_open}
            end;
        {error, _} = Error ->
            Error
    end.

-spec close(reference()) -> ok.
close(Track) ->
    _ = midiio_port_client:remote(node(Track), {?MODULE, at_home, [close, [Track]]}),
    ok.

-spec info(reference()) -> #{atom() => term()}.
info(Track) ->
    case midiio_port_client:remote(node(Track), {?MODULE, at_home, [info, [Track]]}) of
        {error, _} -> #{state => closed, open => false, connected => false};
        Info -> Info
    end.

-spec open_for(pid(), atom()) -> {ok, reference()} | {error, midiio:reason()}.
open_for(Owner, Name) ->
    {Keeper, Monitor} = spawn_monitor(?MODULE, keep, [self(), Owner, Name]),
    receive
        {Keeper, Result} -> Result;
        {'DOWN', Monitor, _, _, _} -> {error, not_open}
    end.

-spec keep(pid(), pid(), atom()) -> ok.
keep(Caller, Owner, Name) ->
    put(owner, Owner),
    Monitor = monitor(process, Owner),
    case Caller ! {self(), open(Name)} of
        {_, {error, _}} ->
            ok;
        {_, {ok, _}} ->
            receive
                {'DOWN', Monitor, _, _, _} -> ok;
                closed -> ok
            end
    end.

%% A closed track is freed, whatever terms of it other nodes hold.
-spec at_home(atom(), [term(), ...]) -> term().
at_home(Function, [Track | _] = Arguments) ->
    case {midiio_nif:kind(Track), Function} of
        {none, _} ->
            {error, not_open};
        {port, _} ->
            midiio_error:badarg(Track, <<"a port serves other nodes only if it is supervised">>);
        {track, close} ->
            #{owner := Owner} = midiio_owner:info(Track),
            _ = [Owner ! closed || _ <- kept_for(Owner)],
            midiio_nif:close_track(Track);
        {track, info} ->
            #{owner := Owner} = Info = midiio_owner:info(Track),
            Info#{owner := hd(kept_for(Owner) ++ [Owner])};
        {track, _} ->
            apply(midiio_output, Function, Arguments)
    end.

kept_for(Keeper) ->
    case process_info(Keeper, [initial_call, dictionary]) of
        [{_, {?MODULE, keep, _}}, {_, Dictionary}] -> [Owner || {owner, Owner} <- Dictionary];
        _ -> []
    end.
