-module(midiio_player).
-behaviour(gen_server).
-include("midiio_public.hrl").

?MODULEDOC("Plays a song of `midiio_file`. It schedules five seconds ahead on a track of its own, so
a busy VM moves no note, and no command or crash leaves one hanging. When it is paused or
stopped, it also resets the bend and the controllers that `midiio:open_track/2` lists. Positions are
nanoseconds of the song, as in `midiio_file:timeline/1`.

| message | when |
|---|---|
| `{midi_player, Pid, finished}` | the song's end has come, and all has left |
| `{midi_player, Pid, {error, Reason}}` | a message could not be sent; once for each reason in a row |

It pauses if a plain output is closed or loses its device. On a supervised output it plays on, and
restores its settings when the device is back.").

-export([child_spec/1, start_link/1, stop/1, play/1, pause/1, seek/2, position/1, info/1]).
-export([loop/2, speed/2, mute/2, unmute/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-export_type([player/0, spec/0, loop/0]).

-type player() :: gen_server:server_ref().
-type loop() :: boolean() | {From :: non_neg_integer(), To :: pos_integer()}.
-type spec() :: #{
    song := midiio_file:song(),
    output := midiio:output(),
    name => atom(),
    notify => pid() | atom(),
    speed => number(),
    loop => loop()
}.

?DOC("For a supervisor. It takes what `start_link/1` does.

```erlang
#{id := combo} = midiio_player:child_spec(#{name => combo, song => Song, output => Out}).
```").
-spec child_spec(spec()) -> supervisor:child_spec().
child_spec(Spec) -> midiio_service:child_spec(?MODULE, Spec, ?BLAMING([Spec], settings(Spec))).

?DOC("Starts a player, paused at the start. It needs `song` and `output`, and takes `name`, `speed`,
`loop` and `notify`: who gets its messages, in place of the last caller of `play/1`.

```erlang
{ok, _} = midiio_player:start_link(#{song => Song, output => Out, speed => 1.5}).
```").
-spec start_link(spec()) -> {ok, pid()} | {error, term()}.
start_link(Spec) ->
    Check = fun(#{song := Song} = Settings) -> Settings#{song := midiio_score:new(Song)} end,
    midiio_service:start_link(?MODULE, ?BLAMING([Spec], Check(settings(Spec)))).

settings(Spec) ->
    #{output := Out} = Settings = midiio_service:settings(player, [song, output], Spec),
    midiio_service:check_output(Out),
    Settings.

?DOC("Ends the player, and its notes.

```erlang
ok = midiio_player:stop(Band).
```").
-spec stop(player()) -> ok.
stop(Player) ->
    ok = pause(Player),
    midiio_service:stop(Player).

?DOC("Plays from the position, or after the end from the start.

```erlang
ok = midiio_player:play(Band),
receive {midi_player, _, finished} -> ok end.
```").
-spec play(player()) -> ok.
play(Player) -> call(Player, {play, self()}).

?DOC("Ends the notes and pedals, and keeps the position.

```erlang
ok = midiio_player:pause(Band).
```").
-spec pause(player()) -> ok.
pause(Player) -> call(Player, pause).

?DOC("Goes to a position in nanoseconds. Before it plays on, it restores banks, programs,
controllers, RPN, NRPN, pressure and bend. It sends no SysEx from before that position.

```erlang
ok = midiio_player:seek(Band, 250000000).
```").
-spec seek(player(), non_neg_integer()) -> ok.
seek(Player, Position) -> command(Player, position, Position).

?DOC("The position, in nanoseconds of the song.

```erlang
0 = midiio_player:position(Band).
```").
-spec position(player()) -> non_neg_integer().
position(Player) -> maps:get(position, info(Player)).

?DOC("A map of `state` (`playing`, `paused` or `finished`), `position`, `duration` and `speed`.

```erlang
#{state := paused} = midiio_player:info(Band).
```").
-spec info(player()) -> #{atom() => term()}.
info(Player) -> call(Player, info).

?DOC("Repeats the song with `true`, or a part with `{From, To}` in nanoseconds; `false` ends that.
At each turn the notes end and the settings are restored. From beyond the part it goes to its start.

```erlang
ok = midiio_player:loop(Band, {0, 250000000}).
```").
-spec loop(player(), loop()) -> ok.
loop(Player, Loop) -> command(Player, loop, Loop).

?DOC("Sets the speed, from 0.01 to 1000; 1 is as written. Notes that sound go on.

```erlang
ok = midiio_player:speed(Band, 0.5).
```").
-spec speed(player(), number()) -> ok.
speed(Player, Speed) -> command(Player, speed, Speed).

?DOC("Silences one of the song's tracks, which count from 1, and ends its notes.

```erlang
ok = midiio_player:mute(Band, 1).
```").
-spec mute(player(), pos_integer()) -> ok.
mute(Player, Track) -> command(Player, mute, Track).

?DOC("Lets a muted track play again, with its settings restored.

```erlang
ok = midiio_player:unmute(Band, 1).
```").
-spec unmute(player(), pos_integer()) -> ok.
unmute(Player, Track) -> command(Player, unmute, Track).

command(Player, Key, Value) ->
    Rule = maps:get(Key, #{mute => track, unmute => track}, Key),
    call(Player, {Key, ?BLAMING([Player, Value], midiio_options:argument(Rule, Value))}).

call(Player, Request) -> midiio_service:call(Player, Request).

?DOC(false).
-spec init([]) -> {ok, closed}.
init([]) -> {ok, closed}.

?DOC(false).
-spec handle_call(term(), gen_server:from(), State) -> {reply, term(), State} when
    State :: closed | midiio_playback:playback().
handle_call({open, #{output := Out} = Settings}, _, closed) ->
    case midiio_service:open_track(Out, #{reset_controllers => true}) of
        {ok, Track} -> {reply, ok, midiio_playback:new(Track, Settings)};
        {error, _} = Error -> {reply, Error, closed}
    end;
handle_call(info, _, Playback) ->
    {reply, midiio_playback:info(Playback), Playback};
handle_call(Command, _, Playback) ->
    {reply, ok, midiio_playback:obey(Command, Playback)}.

?DOC(false).
-spec handle_cast(term(), State) -> {noreply, State}.
handle_cast(_, State) -> {noreply, State}.

?DOC(false).
-spec handle_info(term(), State) -> {noreply, State} when
    State :: closed | midiio_playback:playback().
handle_info(_, closed) -> {noreply, closed};
handle_info(Message, Playback) -> {noreply, midiio_playback:hear(Message, Playback)}.
