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
        midiio_port:child_spec(#{name => keys, direction => input, target => Keys}),
        #{id => router, start => {?MODULE, start_router, []}}
    ],
    {ok, {#{strategy => one_for_one, intensity => 10}, Children}}.

-spec start_router() -> {ok, pid()}.
start_router() ->
    Router = fun() ->
        ok = midiio:subscribe(keys),
        %% A router that crashed may have missed note-offs.
        release(),
        proc_lib:init_ack({ok, self()}),
        route()
    end,
    proc_lib:start_link(erlang, apply, [Router, []]).

route() ->
    receive
        %% A synth that is away says {error, disconnected}, and simply misses the note.
        {midi, Bytes} ->
            Synths = synths(midiio_message:decode(Bytes)),
            lists:foreach(fun(Synth) -> midiio:send(Synth, Bytes) end, Synths);
        {midi_event, keys, disconnected} ->
            release();
        _ ->
            ok
    end,
    route().

synths({ok, {control_change, _, _, _}}) -> [bass, lead];
synths({ok, {_, _, Note, _}}) when Note < ?SPLIT -> [bass];
synths({ok, {_, _, _, _}}) -> [lead];
synths({ok, _}) -> [bass, lead].

release() -> lists:foreach(fun midiio:cancel/1, [bass, lead]).
