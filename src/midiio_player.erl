-module(midiio_player).
-include("midiio_public.hrl").

?MODULEDOC("A process that plays songs to one or more outputs.

The player schedules five seconds ahead, so a busy VM does not delay its notes. It sends through
tracks of its own (see `midiio:open_track/2`), so no command or crash leaves a note hanging. A pause
or a stop also resets the pitch bend and the controllers that `midiio:open_track/2` lists.

A position is anything that `midiio_file:locate/2` takes, such as nanoseconds, `{bar, 9}` or
`{marker, Text}`.

The player sends `{midi_player, Pid, Event}` to the process that `start_link/1` names as `notify`.

| event | when it is sent |
|---|---|
| `finished` | The end of the last song has come, and all messages have been sent. |
| `{error, Reason}` | A message could not be sent. The same reason is reported again only after a send has succeeded. |
| `{error, {late, Count}}` | With `late => skip`, that many notes and ticks were left out. |
| `{error, clock_lost}` | With `follow`, the clock has gone. The player waits for one of the same name. |
| `{lyric, Bytes}`, `{text, Bytes}`, `{marker, Bytes}` | With `events`, the time of that meta event has come. |
| `{beat, Bar, Beat}` | With `events`, a beat of the time signature begins. Both numbers count from 1, and repeat in a loop. |
| `loop`, `song` | With `events`, the loop begins again, or a song that was waiting begins. |

The song keeps its time while a supervised output is without its device or its node. When that is
back, the player restores the song's settings there, as `seek/2` does, and plays on. It pauses only
if its `output` is unsupervised, and is closed or loses its device.").

-export([child_spec/1, start_link/1, stop/1, play/1, play/2, pause/1, seek/2, position/1, info/1]).
-export([loop/2, speed/2, transpose/2, mute/2, unmute/2, set_song/3]).

-export_type([player/0, spec/0, song/0, loop/0, part/0, selector/0, info/0]).
-export_type([event/0, event_kind/0]).

-define(SERVER, midiio_player_server).

-type player() :: gen_server:server_ref().
-type song() :: midiio_file:song() | {file, file:name_all()}.
-type loop() :: boolean() | {From :: midiio_file:position(), To :: midiio_file:position()}.
%% What can be muted: one of the song's tracks, or a channel.
-type part() :: pos_integer() | {channel, 0..15}.
-type selector() ::
    {track, pos_integer()} | {channel, 0..15} | {port, 0..255} | {device_name, binary()}.
-type event_kind() :: lyric | text | marker | beat | loop | song.
-type event() ::
    finished
    | {error, midiio:reason() | {late, pos_integer()} | clock_lost}
    | {lyric | text | marker, binary()}
    | {beat, Bar :: pos_integer(), Beat :: pos_integer()}
    | loop
    | song.
-type spec() :: #{
    song := song(),
    output := midiio:output(),
    name => midiio_service:name(),
    notify => pid() | atom(),
    speed => number(),
    loop => loop(),
    from => midiio_file:position(),
    to => midiio_file:position(),
    routes => [{selector(), midiio:output()}],
    clock_out => [midiio:output()],
    follow => midiio_clock:clock(),
    events => [event_kind()],
    chase_notes => boolean(),
    late => play | skip,
    transpose => -127..127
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
    transpose := -127..127,
    muted := [part()],
    setlist := non_neg_integer(),
    outputs := #{midiio:output() => connected | disconnected | closed},
    late := non_neg_integer(),
    warnings := [midiio_file:damage()]
}.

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
| `name` | none | an atom, `{global, Term}` or `{via, Module, Term}` to register the process under |
| `notify` | the last caller of `play/1` | the process that gets the player's messages |
| `speed` | 1 | as in `speed/2` |
| `loop` | `false` | as in `loop/2` |
| `transpose` | 0 | as in `transpose/2` |
| `from` | 0 | the position at which playing starts |
| `to` | the song's end | the position at which playing finishes, and its notes are ended |
| `routes` | `[]` | `{Selector, Output}` pairs; a message goes to the first that matches, or else to `output` |
| `clock_out` | `[]` | outputs that get MIDI clock at the song's tempo, with Start, Stop, Song Position and Continue |
| `follow` | none | a `midiio_clock` whose tempo, position, start and stop the song follows |
| `events` | `[]` | which of `lyric`, `text`, `marker`, `beat`, `loop` and `song` are sent as messages |
| `chase_notes` | `false` | whether notes that span the position are restarted after a seek, a pause, an unmute or a turn of the loop |
| `late` | `play` | whether note-ons and ticks that are over 250 ms late are sent and logged, or with `skip` left out and reported |

A selector is `{track, N}`, `{channel, C}`, `{port, N}` or `{device_name, Bytes}`. The last two
follow the meta events of those names in each track. A SysEx has no channel.

A player that follows a clock needs no `play/1`, and until that is called it notifies the process
that started it. Beat 0 of the clock is the position `from`.

It returns the errors of `midiio_file:read/2` for a file, and those of `loop/2` for the positions.
The reason is `not_open` if an output is closed or no supervised port has its name, and `noproc` if
the clock to follow is not there.

```erlang
{ok, _} = midiio_player:start_link(#{song => Song, output => Out, speed => 1.5}).
```").
-spec start_link(spec()) -> {ok, pid()} | {error, term()}.
start_link(Spec) ->
    case ?BLAMING([Spec], load_song(settings(Spec))) of
        {ok, Settings} -> midiio_service:start_link(?SERVER, Settings);
        {error, _} = Error -> Error
    end.

%% Replaces the setting `song' with `arrangement' and `warnings'.
load_song(#{song := Song} = Settings) ->
    case load(Song) of
        {ok, Score, Warnings} -> arrange(Score, Warnings, maps:remove(song, Settings));
        {error, _} = Error -> Error
    end.

arrange(Score, Warnings, Settings) ->
    case midiio_arrangement:new(Score, maps:with([from, to, loop], Settings)) of
        {ok, Arrangement} -> {ok, Settings#{arrangement => Arrangement, warnings => Warnings}};
        {error, _} = Error -> Error
    end.

settings(Spec) ->
    Settings = midiio_service:settings(player, [song, output], Spec),
    #{output := Out, routes := Routes, clock_out := ClockOutputs} = Settings,
    Outputs = [Out | ClockOutputs] ++ [Routed || {_, Routed} <- Routes],
    lists:foreach(fun midiio_feeder:check_output/1, Outputs),
    Settings.

%% This runs in the caller, so that the song's terms are never copied to the player, and so that a
%% player that is playing does not wait while the score is prepared.
load({file, Path}) ->
    case midiio_score:read(Path) of
        {ok, Score, Warnings} -> prepare(Score, Warnings);
        {error, _} = Error -> Error
    end;
load(Song) ->
    Score = midiio_score:from_song(Song),
    prepare(Score, maps:get(warnings, Song, [])).

prepare(Score, Warnings) ->
    ok = midiio_nif:score_prepare(Score),
    {ok, Score, Warnings}.

?DOC("Ends the notes that are sounding, and stops the process.

```erlang
ok = midiio_player:stop(Band).
```").
-spec stop(player()) -> ok.
stop(Player) -> midiio_service:stop(Player).

?DOC("Plays from the current position. A player that has finished starts again. One that follows a
clock goes to where that clock is, and plays whenever it runs.

```erlang
ok = midiio_player:play(Band),
receive {midi_player, _, finished} -> ok end.
```").
-spec play(player()) -> ok.
play(Player) -> midiio_service:call(Player, {play, self()}).

?DOC("Plays as `play/1` does, and takes the option `at`: the time at which the current position is
to sound, as a value of `erlang:monotonic_time(nanosecond)`. It has no effect on a player that is
playing, and a player that follows a clock returns `{error, following}`.

If that time has passed, the song is played as if it had begun then. The player catches up on at
most 250 ms, and otherwise joins the song where it is by now.

```erlang
ok = midiio_player:play(Band, #{at => erlang:monotonic_time(nanosecond) + 50000000}).
```").
-spec play(player(), #{at => midiio:time()}) -> ok | {error, following}.
play(Player, Options) ->
    Time = ?BLAMING([Player, Options], midiio_service:start_time(Options)),
    midiio_service:call(Player, {play_at, Time}).

?DOC("Stops playing, releases the notes and pedals, and keeps the position. A player that follows a
clock stays silent until `play/1`.

```erlang
ok = midiio_player:pause(Band).
```").
-spec pause(player()) -> ok.
pause(Player) -> midiio_service:call(Player, pause).

?DOC("Goes to a position. Before the player plays on, it puts the synth into the state that playing
from the start would have: it sends the resets, SysEx, banks, programs, controllers, RPN, NRPN,
channel modes, pressure and pitch bend that the synth lacks. A player that follows a clock returns
`{error, following}`.

```erlang
ok = midiio_player:seek(Band, {bar, 1, 1.5}).
```").
-spec seek(player(), midiio_file:position()) ->
    ok | {error, {not_in_song, midiio_file:position()} | following}.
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
| `speed` | the factor by which the player multiplies that tempo, unless it follows a clock |
| `transpose`, `muted` | the semitones, and a list of the muted tracks and channels |
| `setlist` | how many songs are waiting |
| `outputs` | a map from each output to `connected`, `disconnected` or `closed`, as the player last saw it |
| `late` | how many note-ons and ticks have been over 250 ms late |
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

?DOC("Sets the speed, from 0.01 to 1000, where 1 is as written. Notes that are sounding go on. A
player that follows a clock returns `{error, following}`.

```erlang
ok = midiio_player:speed(Band, 0.5).
```").
-spec speed(player(), number()) -> ok | {error, following}.
speed(Player, Speed) -> command(Player, speed, speed, Speed).

?DOC("Sets by how many semitones the notes are moved from their written pitch, on all channels but
9, which has the drums. Notes that are sounding go on, and end at their old pitch. A note that would
lie outside the keys 0 to 127 is left out, and that is logged.

```erlang
ok = midiio_player:transpose(Band, -2).
```").
-spec transpose(player(), -127..127) -> ok.
transpose(Player, Semitones) -> command(Player, transpose, transpose, Semitones).

?DOC("Silences one of the song's tracks, which count from 1, or `{channel, C}`, and ends its notes.

```erlang
ok = midiio_player:mute(Band, 1),
ok = midiio_player:mute(Band, {channel, 9}).
```").
-spec mute(player(), part()) -> ok.
mute(Player, Part) -> command(Player, mute, part, Part).

?DOC("Lets a muted track or channel play again. It first sends that part's settings and SysEx,
except for a reset, which would silence the others.

```erlang
ok = midiio_player:unmute(Band, 1).
```").
-spec unmute(player(), part()) -> ok.
unmute(Player, Part) -> command(Player, unmute, part, Part).

?DOC("Gives the player another song, which is a song of `midiio_file` or `{file, Path}`. When it
begins, the notes of the old song are ended and its controllers are reset.

| moment | when the song begins |
|---|---|
| `now` | At once, from its beginning. Under a clock it takes over at the present beat. |
| `next_loop` | When the loop next returns to its start, with no gap. It takes over that loop. A later call replaces it. Without a loop it begins at the end. |
| `at_end` | When the songs before it have ended, with no gap. Up to 256 songs can wait. |

The speed, the transposition, the mutes and `loop => true` apply to every song. A stretch that is
looped, and the options `from` and `to`, carry over only with `next_loop`. A player that has
finished takes the song at once, and is paused at its beginning.

It returns the errors of `midiio_file:read/2` for a file, those of `loop/2` if the song lacks the
loop, or `{error, setlist_full}`.

```erlang
ok = midiio_player:set_song(Band, Song, at_end).
```").
-spec set_song(player(), song(), now | next_loop | at_end) -> ok | {error, term()}.
set_song(Player, Song, Moment) ->
    ?BLAMING([Player, Song, Moment], begin
        _ = midiio_options:argument(moment, Moment),
        case midiio_service:call(Player, pid) of
            {error, _} = Error -> Error;
            Pid when node(Pid) =:= node() -> set_local_song(Pid, load(Song), Moment);
            %% A song is kept in the memory of the node that loads it.
            Pid -> erpc:call(node(Pid), ?MODULE, set_song, [Pid, Song, Moment])
        end
    end).

set_local_song(Pid, {ok, Score, Warnings}, Moment) ->
    midiio_service:call(Pid, {set_song, {Score, Warnings}, Moment});
set_local_song(_, {error, _} = Error, _) ->
    Error.

%% The value is checked in the caller, by the rule with that name in `midiio_options'.
command(Player, Command, Rule, Value) ->
    Checked = ?BLAMING([Player, Value], midiio_options:argument(Rule, Value)),
    midiio_service:call(Player, {Command, Checked}).
