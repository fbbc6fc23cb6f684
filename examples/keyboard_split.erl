%% A supervised keyboard split: notes below middle C go to one synth, and the rest to another.
%%
%% Each device has a `midiio_port' process, which reconnects by itself, so any of the three may be
%% unplugged or switched on late. A router process subscribes to the keyboard and forwards its
%% messages.
%%
%%     keyboard_split:start_link("Keystation", "Minilogue", "FLUID").
-module(keyboard_split).
-behaviour(supervisor).

-export([start_link/3]).
-export([init/1, start_router/0, init_router/0]).

-define(MIDDLE_C, 60).

-spec start_link(midiio:target(), midiio:target(), midiio:target()) -> supervisor:startlink_ret().
start_link(Keys, Bass, Lead) -> supervisor:start_link(?MODULE, {Keys, Bass, Lead}).

-spec init({midiio:target(), midiio:target(), midiio:target()}) ->
    {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init({Keys, Bass, Lead}) ->
    %% A synth that is unplugged in mid-note gets its note-offs when it is back.
    Synth = #{direction => output, release_on_reconnect => true},
    Children = [
        midiio_port:child_spec(Synth#{name => bass, target => Bass}),
        midiio_port:child_spec(Synth#{name => lead, target => Lead}),
        midiio_port:child_spec(#{
            name => keys, direction => input, target => Keys, decode => true
        }),
        #{id => router, start => {?MODULE, start_router, []}}
    ],
    {ok, {#{strategy => one_for_one, intensity => 10}, Children}}.

-spec start_router() -> {ok, pid()}.
start_router() -> proc_lib:start_link(?MODULE, init_router, []).

-spec init_router() -> no_return().
init_router() ->
    ok = midiio:subscribe(keys),
    %% The router sends through tracks, so that its notes are released if it crashes.
    {ok, Bass} = midiio:open_track(bass),
    {ok, Lead} = midiio:open_track(lead),
    proc_lib:init_ack({ok, self()}),
    route(Bass, Lead).

%% Sending to an unplugged synth returns `{error, disconnected}'. The router ignores the result, so
%% that synth just misses the message.
route(Bass, Lead) ->
    _ =
        receive
            {midi, {Kind, _, Note, _} = Key} when Kind =/= control_change, Note < ?MIDDLE_C ->
                midiio:send(Bass, Key);
            {midi, {Kind, _, _, _} = Key} when Kind =/= control_change ->
                midiio:send(Lead, Key);
            {midi, Other} ->
                [midiio:send(Track, Other) || Track <- [Bass, Lead]];
            {midi_event, keys, _} ->
                %% After any event, a note-off may never come: the keyboard has gone, messages were
                %% dropped, or its port has restarted, which shows only as a second `connected'.
                [midiio:cancel(Track) || Track <- [Bass, Lead]];
            _ ->
                ok
        end,
    route(Bass, Lead).
