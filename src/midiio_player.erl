-module(midiio_player).
-behaviour(gen_server).
-include("midiio_public.hrl").

?MODULEDOC("A process that plays a song to an output.

The player schedules five seconds ahead, so a busy VM does not delay its notes. It sends through a
track of its own (see `midiio:open_track/2`), so no command or crash leaves a note hanging. A pause
or a stop also resets the pitch bend and the controllers that `midiio:open_track/2` lists.

A position is anything that `midiio_file:locate/2` takes, such as nanoseconds, `{bar, 9}` or
`{marker, Text}`.

| message | when it is sent |
|---|---|
| `{midi_player, Pid, finished}` | The end has come, and all messages have been sent. |
| `{midi_player, Pid, {error, Reason}}` | A message could not be sent. The same reason is reported again only after a send has succeeded. |

The player pauses if an unsupervised output is closed or loses its device. On a supervised output it
plays on, and restores the song's settings, as `seek/2` does, when the device is back.").

-export([child_spec/1, start_link/1, stop/1, play/1, pause/1, seek/2, position/1, info/1]).
-export([loop/2, speed/2, mute/2, unmute/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-export_type([player/0, spec/0, loop/0, info/0]).

-type player() :: gen_server:server_ref().
-type loop() :: boolean() | {From :: midiio_file:position(), To :: midiio_file:position()}.
-type spec() :: #{
    song := midiio_file:song() | {file, file:name_all()},
    output := midiio:output(),
    name => midiio_service:name(),
    notify => pid() | atom(),
    speed => number(),
    loop => loop(),
    from => midiio_file:position(),
    to => midiio_file:position()
}.
-type info() :: #{
    state := playing | paused | finished,
    position := non_neg_integer(),
    duration := non_neg_integer(),
    speed := number(),
    tick := non_neg_integer(),
    beat := float(),
    bar := pos_integer(),
    beat_in_bar := float(),
    tempo := float(),
    warnings := [midiio_file:damage()]
}.
-type state() :: midiio_playback:playback().

?DOC("Returns a child specification for a supervisor. It takes the same map as `start_link/1`.

```erlang
#{id := combo} = midiio_player:child_spec(#{name => combo, song => Song, output => Out}).
```").
-spec child_spec(spec()) -> supervisor:child_spec().
child_spec(Spec) -> midiio_service:child_spec(?MODULE, Spec, ?BLAMING([Spec], settings(Spec))).

?DOC("Starts a player, which is paused until `play/1`. The keys `song` and `output` are required.

| key | default | meaning |
|---|---|---|
| `song` | | a song of `midiio_file`, or `{file, Path}`, which is played without decoding it into terms |
| `output` | | an output, or a supervised output |
| `name` | none | the name to register the process under |
| `notify` | the last caller of `play/1` | the process that gets the player's messages |
| `speed` | 1 | as in `speed/2` |
| `loop` | `false` | as in `loop/2` |
| `from` | 0 | the position at which playing starts |
| `to` | the song's end | the position at which playing finishes, and its notes are ended |

It returns the errors of `midiio_file:read/2` for a file, and those of `loop/2` for the positions.

```erlang
{ok, _} = midiio_player:start_link(#{song => Song, output => Out, speed => 1.5}).
```").
-spec start_link(spec()) -> {ok, pid()} | {error, term()}.
start_link(Spec) ->
    case ?BLAMING([Spec], arrange(maps:take(song, settings(Spec)))) of
        {ok, Settings} -> midiio_service:start_link(?MODULE, Settings);
        {error, _} = Error -> Error
    end.

%% This runs in the caller, so that the song's terms are never copied to the player.
arrange({Song, Settings}) ->
    case load(Song) of
        {ok, Score, Warnings} ->
            case midiio_arrangement:new(Score, Settings) of
                {ok, Arrangement} ->
                    {ok, Settings#{arrangement => Arrangement, warnings => Warnings}};
                {error, _} = Error ->
                    Error
            end;
        {error, _} = Error ->
            Error
    end.

settings(Spec) ->
    #{output := Out} = Settings = midiio_service:settings(player, [song, output], Spec),
    midiio_service:check_output(Out),
    Settings.

load({file, Path}) ->
    midiio_score:read(Path);
load(Song) ->
    Score = midiio_score:from_song(Song),
    {ok, Score, maps:get(warnings, Song, [])}.

?DOC("Ends the notes that are sounding, and stops the process.

```erlang
ok = midiio_player:stop(Band).
```").
-spec stop(player()) -> ok.
stop(Player) ->
    ok = pause(Player),
    midiio_service:stop(Player).

?DOC("Plays from the current position. A player that has finished starts again.

```erlang
ok = midiio_player:play(Band),
receive {midi_player, _, finished} -> ok end.
```").
-spec play(player()) -> ok.
play(Player) -> midiio_service:call(Player, {play, self()}).

?DOC("Stops playing, releases the notes and pedals, and keeps the position.

```erlang
ok = midiio_player:pause(Band).
```").
-spec pause(player()) -> ok.
pause(Player) -> midiio_service:call(Player, pause).

?DOC("Goes to a position. Before the player plays on, it puts the synth into the state that playing
from the start would have: it sends the resets, SysEx, banks, programs, controllers, RPN, NRPN,
channel modes, pressure and pitch bend that the synth lacks.

```erlang
ok = midiio_player:seek(Band, {bar, 1, 1.5}).
```").
-spec seek(player(), midiio_file:position()) ->
    ok | {error, {not_in_song, midiio_file:position()}}.
seek(Player, Position) -> command(Player, seek, position, Position).

?DOC("Returns the position, in nanoseconds from the start of the song.

```erlang
0 = midiio_player:position(Band).
```").
-spec position(player()) -> non_neg_integer().
position(Player) -> maps:get(position, info(Player)).

?DOC("Returns a map that describes the player.

| key | meaning |
|---|---|
| `state` | `playing`, `paused` or `finished` |
| `position`, `duration` | the position and the song's length, in nanoseconds |
| `tick`, `beat`, `bar`, `beat_in_bar` | the position, as in `midiio_file:locate/2` |
| `tempo` | the song's own tempo at the position, in quarter notes a minute |
| `speed` | the factor by which the player multiplies that tempo |
| `warnings` | the damage that was repaired when the song was read |

```erlang
#{state := paused, bar := 1} = midiio_player:info(Band).
```").
-spec info(player()) -> info().
info(Player) -> midiio_service:call(Player, info).

?DOC("Sets what is repeated: `{From, To}` for the stretch between two positions, `true` for all that
the player plays, or `false` for nothing. A player that is beyond the stretch goes to its start,
and a later seek beyond it lands where the repeats would have led. A stretch may reach past the end
of the song, and past the option `to`.

At each repeat the player ends the notes, and restores the settings that the loop has changed. It
returns `{error, {not_in_song, Position}}` for a position that the song lacks, and
`{error, empty_range}` if `To` turns out to be less than 1 ms after `From`.

```erlang
ok = midiio_player:loop(Band, {0, {beat, 0.5}}).
```").
-spec loop(player(), loop()) -> ok | {error, {not_in_song, midiio_file:position()} | empty_range}.
loop(Player, Loop) -> command(Player, loop, loop, Loop).

?DOC("Sets the speed, from 0.01 to 1000, where 1 is as written. Notes that are sounding go on.

```erlang
ok = midiio_player:speed(Band, 0.5).
```").
-spec speed(player(), number()) -> ok.
speed(Player, Speed) -> command(Player, speed, speed, Speed).

?DOC("Silences one of the song's tracks, which count from 1, and ends its notes.

```erlang
ok = midiio_player:mute(Band, 1).
```").
-spec mute(player(), pos_integer()) -> ok.
mute(Player, Track) -> command(Player, mute, track, Track).

?DOC("Lets a muted track play again. It first sends that track's settings and SysEx, except for a
reset, which would silence the other tracks.

```erlang
ok = midiio_player:unmute(Band, 1).
```").
-spec unmute(player(), pos_integer()) -> ok.
unmute(Player, Track) -> command(Player, unmute, track, Track).

%% The value is checked in the caller, by the rule with that name in `midiio_options'.
command(Player, Command, Rule, Value) ->
    Checked = ?BLAMING([Player, Value], midiio_options:argument(Rule, Value)),
    midiio_service:call(Player, {Command, Checked}).

?DOC(false).
-spec init(map()) -> {ok, state()} | {stop, term()}.
init(#{output := Out} = Settings) ->
    case midiio_service:open_track(Out, #{reset_controllers => true}) of
        {ok, Track} -> {ok, midiio_playback:new(Track, Settings)};
        {error, Reason} -> midiio_service:init_failed(Reason, Settings)
    end.

?DOC(false).
-spec handle_call(term(), gen_server:from(), state()) -> {reply, term(), state()}.
handle_call(info, _, Playback) ->
    {reply, midiio_playback:info(Playback), Playback};
handle_call(Command, _, Playback) ->
    {Result, Changed} = midiio_playback:handle_command(Command, Playback),
    {reply, Result, Changed}.

?DOC(false).
-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_, State) -> {noreply, State}.

?DOC(false).
-spec handle_info(term(), state()) -> {noreply, state()}.
handle_info(Message, Playback) -> {noreply, midiio_playback:handle_info(Message, Playback)}.
