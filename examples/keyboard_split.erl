%% A supervised keyboard split: notes below middle C go to one synth, and the rest to another.
%% Any of the three devices may be unplugged, or switched on late.
%%
%%     keyboard_split:start_link("Keystation", "Minilogue", "FLUID").
-module(keyboard_split).
-behaviour(supervisor).

-export([start_link/3]).
-export([init/1, start_router/0]).

-define(SPLIT, 60).

-spec start_link(midiio:target(), midiio:target(), midiio:target()) -> supervisor:startlink_ret().
start_link(Keys, Bass, Lead) -> supervisor:start_link(?MODULE, {Keys, Bass, Lead}).

-spec init({midiio:target(), midiio:target(), midiio:target()}) ->
    {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init({Keys, Bass, Lead}) ->
    Children = [
        midiio_port:child_spec(#{name => bass, direction => output, target => Bass}),
        midiio_port:child_spec(#{name => lead, direction => output, target => Lead}),
        midiio_port:child_spec(#{
            name => keys, direction => input, target => Keys, decode => true
        }),
        #{id => router, start => {?MODULE, start_router, []}}
    ],
    {ok, {#{strategy => one_for_one, intensity => 10}, Children}}.

-spec start_router() -> {ok, pid()}.
start_router() ->
    Router = fun() ->
        ok = midiio:subscribe(keys),
        %% If the router crashes, its tracks release their notes.
        [{ok, Bass}, {ok, Lead}] = [midiio:open_track(Synth) || Synth <- [bass, lead]],
        proc_lib:init_ack({ok, self()}),
        route(Bass, Lead)
    end,
    proc_lib:start_link(erlang, apply, [Router, []]).

%% A synth that is away says {error, disconnected}, and simply misses the note.
route(Bass, Lead) ->
    _ =
        receive
            {midi, {Kind, _, Note, _} = Key} when Kind =/= control_change, Note < ?SPLIT ->
                midiio:send(Bass, Key);
            {midi, {Kind, _, _, _} = Key} when Kind =/= control_change ->
                midiio:send(Lead, Key);
            {midi, Other} ->
                [midiio:send(Track, Other) || Track <- [Bass, Lead]];
            {midi_event, keys, disconnected} ->
                [midiio:cancel(Track) || Track <- [Bass, Lead]];
            _ ->
                ok
        end,
    route(Bass, Lead).
