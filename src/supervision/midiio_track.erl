%% @private Opens tracks, and runs the calls on a track that belongs to another node.
%%
%% A track is one player's share of an output, with its own schedule, notes and pedals.
%%
%% A track is a NIF resource on the node of its output, which is called its home node. A process on
%% another node holds only a reference to it, and makes each call through `erpc'. On the home node a
%% `midiio_track_proxy' owns the track on behalf of that process.
%%
%% Other nodes call `open_for', `at_home/2' and `cancel_notes/1' by name, and they may run another
%% release of midiio. So those functions must keep their names and their arguments.
-module(midiio_track).

-export([open/2, close/1, info/1, cancel_notes/1]).
-export([open_for/2, open_for/3, at_home/2]).

%% Opens a track on a local output, or on a supervised output of any node.
-spec open(term(), term()) -> {ok, reference()} | {error, midiio:reason()}.
open(Out, Options) when is_reference(Out), node(Out) =:= node() ->
    Settings = midiio_options:check(track, Options),
    midiio_error:check_result(midiio_nif:open_track(Out, Settings), Out);
open(Server, Options) ->
    Settings = midiio_options:check(track, Options),
    case midiio_port_client:name(Server) of
        {ok, {Name, Node}} when Node =/= node() ->
            midiio_port_client:remote(Node, {?MODULE, open_for, [self(), Name, Settings]});
        {ok, {Name, _}} ->
            open_on_local_server(Name, Settings);
        {error, _} = Error ->
            Error
    end.

%% The track is bound to the server's name, so it survives reconnections and restarts.
open_on_local_server(Name, Settings) ->
    case midiio_port_client:info(Name) of
        #{open := true} -> midiio_nif:open_track(Name, Settings);
        #{} -> {error, not_open}
    end.

%% Closes a track of another node.
-spec close(reference()) -> ok.
close(Track) ->
    _ = call_home_node(close, Track),
    ok.

%% Describes a track of another node.
-spec info(reference()) -> #{atom() => term()}.
info(Track) ->
    case call_home_node(info, Track) of
        {error, _} -> #{state => closed, open => false, connected => false};
        Info -> Info
    end.

call_home_node(Function, Track) ->
    midiio_port_client:remote(node(Track), {?MODULE, at_home, [Function, [Track]]}).

%% Like `midiio:cancel/1', but leaves the controllers as they are, for a caller that sets them next.
%% Errors are ignored, because a track that is closed or unreachable has already released its notes.
-spec cancel_notes(reference()) -> ok.
cancel_notes(Track) when node(Track) =:= node() ->
    _ = midiio_nif:cancel_notes(Track),
    ok;
cancel_notes(Track) ->
    _ = midiio_port_client:remote(node(Track), {?MODULE, cancel_notes, [Track]}),
    ok.

%%% The functions that run on the home node

%% A node with an earlier release of midiio calls this form, which has no options.
-spec open_for(pid(), atom()) -> {ok, reference()} | {error, midiio:reason()}.
open_for(Owner, Name) -> open_for(Owner, Name, #{}).

%% Opens a track on a supervised output of this node, for an owner on another node.
-spec open_for(pid(), atom(), map()) -> {ok, reference()} | {error, midiio:reason()}.
open_for(Owner, Name, Options) -> midiio_track_proxy:open(Owner, fun() -> open(Name, Options) end).

%% Runs a call that another node has made on a track. A closed track is freed on its home node even
%% if other nodes still hold its reference, so the reference may no longer be a resource.
-spec at_home(atom(), [term(), ...]) -> term().
at_home(Function, [Track | _] = Arguments) ->
    case {midiio_nif:resource_type(Track), Function} of
        {none, _} ->
            {error, not_open};
        {port, _} ->
            midiio_error:badarg(Track, <<"a port serves other nodes only if it is supervised">>);
        {track, close} ->
            #{owner := Owner} = midiio_owner:info(Track),
            ok = midiio_nif:close_track(Track),
            midiio_track_proxy:stop(Owner);
        {track, info} ->
            #{owner := Owner} = Info = midiio_owner:info(Track),
            Info#{owner := midiio_track_proxy:real_owner(Owner)};
        {track, _} ->
            apply(midiio_output, Function, Arguments)
    end.
