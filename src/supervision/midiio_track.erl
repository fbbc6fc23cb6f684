%% @private Opens tracks, and serves the calls on a track that belongs to another node.
-module(midiio_track).

-export([open/2, close/1, info/1, cancel_notes/1]).
-export([open_for/2, open_for/3, at_home/2]).

-spec open(term(), term()) -> {ok, reference()} | {error, midiio:reason()}.
open(Out, Options) when is_reference(Out), node(Out) =:= node() ->
    midiio_error:checked(midiio_nif:open_track(Out, midiio_options:check(track, Options)), Out);
open(Server, Options) ->
    Settings = midiio_options:check(track, Options),
    case midiio_port_client:name(Server) of
        {ok, {Name, Node}} when Node =/= node() ->
            midiio_port_client:remote(Node, {?MODULE, open_for, [self(), Name, Settings]});
        {ok, {Name, _}} ->
            case midiio_port_client:info(Name) of
                #{open := true} -> midiio_nif:open_track(Name, Settings);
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

%% Like `midiio:cancel/1', but leaves the controllers as they are, for a caller that sets them next.
%% A track that has closed or can't be reached has released its notes already.
-spec cancel_notes(reference()) -> ok.
cancel_notes(Track) when node(Track) =:= node() ->
    _ = midiio_nif:cancel_notes(Track),
    ok;
cancel_notes(Track) ->
    _ = midiio_port_client:remote(node(Track), {?MODULE, cancel_notes, [Track]}),
    ok.

%% A node with an earlier release of midiio calls this form, which has no options.
-spec open_for(pid(), atom()) -> {ok, reference()} | {error, midiio:reason()}.
open_for(Owner, Name) -> open_for(Owner, Name, #{}).

%% Runs on the output's node, for an owner on another.
-spec open_for(pid(), atom(), map()) -> {ok, reference()} | {error, midiio:reason()}.
open_for(Owner, Name, Options) -> midiio_track_keeper:open(Owner, fun() -> open(Name, Options) end).

%% Runs on the track's own node. A closed track is freed there, even if other nodes still hold its
%% reference.
-spec at_home(atom(), [term(), ...]) -> term().
at_home(Function, [Track | _] = Arguments) ->
    case {midiio_nif:kind(Track), Function} of
        {none, _} ->
            {error, not_open};
        {port, _} ->
            midiio_error:badarg(Track, <<"a port serves other nodes only if it is supervised">>);
        {track, close} ->
            #{owner := Owner} = midiio_owner:info(Track),
            ok = midiio_nif:close_track(Track),
            midiio_track_keeper:stop(Owner);
        {track, info} ->
            #{owner := Owner} = Info = midiio_owner:info(Track),
            Info#{owner := midiio_track_keeper:real_owner(Owner)};
        {track, _} ->
            apply(midiio_output, Function, Arguments)
    end.
