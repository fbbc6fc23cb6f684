defmodule Midiio.Player do
  @moduledoc """
  A process that plays songs to one or more outputs.

  A song is a map, which you can build yourself, read with `Midiio.File.read/2`, or record with
  `Midiio.Recorder`. A player is paused until you call `play/1`:

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Synth"}, backend: backend, decode: true)
      iex> out = Midiio.open_output!("Synth", backend: backend)
      iex> track = [{0, {:note_on, 0, 60, 100}}, {12, {:note_off, 0, 60, 0}}]
      iex> song = %{format: 0, division: 96, tracks: [track]}
      iex> {:ok, player} = Midiio.Player.start_link(song: song, output: out)
      iex> Midiio.Player.play(player)
      iex> receive do: ({:midi, message} -> message)
      {:note_on, 0, 60, 100}
      iex> receive do: ({:midi_player, ^player, event} -> event)
      :finished

  The player schedules five seconds ahead, so a busy VM does not delay its notes. It sends through
  tracks of its own, so no command or crash leaves a note hanging. A pause or a stop also resets the
  pitch bend and the controllers that `Midiio.open_track/2` lists.

  ## Positions

  A position is anything that `Midiio.File.locate/2` takes, such as nanoseconds, `{:bar, 9}` or
  `{:marker, "Chorus"}`.

  ## Messages

  The last caller of `play/1`, or the process in the option `:notify`, receives
  `{:midi_player, pid, event}`, with one of these events:

    * `:finished` - the end of the last song has come, and all messages have been sent.
    * `{:error, reason}` - a message could not be sent. The same reason is reported again only after
      a send has succeeded.
    * `{:error, {:late, count}}` - with `late: :skip`, that many notes and ticks were left out.
    * `{:error, :clock_lost}` - with `:follow`, the clock has gone. The player waits for one of the
      same name.

  The option `:events` asks for more, each of which is sent when its time comes:

    * `{:lyric, bytes}`, `{:text, bytes}`, `{:marker, bytes}` - that meta event of the song.
    * `{:beat, bar, beat}` - a beat of the time signature begins. Both numbers count from 1. They
      are the song's, so they repeat in a loop, whereas a clock's `{:beat, n, time}` counts on
      from 0.
    * `:loop` - the loop begins again.
    * `:song` - a song that was waiting begins.

  ## In a supervision tree

  Put the player after its `Midiio.Port`, and give it a name to call it by. This one repeats a bar
  that has one kick drum:

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "TR-8"}, backend: backend, decode: true)
      iex> kick = [{0, {:note_on, 9, 36, 100}}, {24, {:note_off, 9, 36, 0}}]
      iex> song = %{format: 0, division: 96, tracks: [kick]}
      iex> children = [
      ...>   {Midiio.Port, name: :kit, direction: :output, target: "TR-8", backend: backend},
      ...>   {Midiio.Player, name: :groove, song: song, output: :kit, loop: {{:bar, 1}, {:bar, 2}}}
      ...> ]
      iex> {:ok, _supervisor} = Supervisor.start_link(children, strategy: :one_for_one)
      iex> Midiio.Player.play(:groove)
      iex> receive do: ({:midi, message} -> message)
      {:note_on, 9, 36, 100}

  The song keeps its time while a supervised output is without its device or its node. When that is
  back, the player restores the song's settings there, as `seek/2` does, and plays on. It pauses
  only if its `:output` is unsupervised, and is closed or loses its device. A player that its
  supervisor has restarted is paused, like any new one.

  ## The player in the examples

  The examples of the functions use this player, whose song is one bar long:

  ```elixir
  out = Midiio.open_output!({:virtual, "Band"}, backend: Midiio.loopback())
  track = [{0, {:note_on, 0, 60, 100}}, {384, {:note_off, 0, 60, 0}}]
  song = %{format: 0, division: 96, tracks: [track]}
  {:ok, _pid} = Midiio.Player.start_link(name: :band, song: song, output: out)
  ```
  """

  import Midiio.Options, only: [to_map: 1]

  @typedoc "A player's pid or name."
  @type t :: GenServer.server()

  @typedoc "What is repeated. See `loop/2`."
  @type loop :: boolean | {from :: Midiio.File.position(), to :: Midiio.File.position()}

  @typedoc "A map of the `:state`, `:position`, `:tempo` and more. `info/1` lists the keys."
  @type info :: :midiio_player.info()

  @typedoc "A song, or a file to play without decoding it into terms."
  @type song :: Midiio.File.song() | {:file, Path.t()}

  @typedoc "What can be muted: one of the song's tracks, counting from 1, or a channel."
  @type part :: pos_integer | {:channel, 0..15}

  @typedoc "Which messages take a route. See `start_link/1`."
  @type selector ::
          {:track, pos_integer} | {:channel, 0..15} | {:port, 0..255} | {:device_name, binary}

  @typedoc """
  What `{:midi_player, pid, event}` reports, such as `:finished` or `{:error, reason}`. The module's
  documentation lists the events under "Messages".
  """
  @type event :: :midiio_player.event()

  @type event_kind :: :lyric | :text | :marker | :beat | :loop | :song
  @type play_options :: [at: Midiio.time()] | %{optional(:at) => Midiio.time()}

  @type option ::
          {:song, song}
          | {:output, Midiio.output()}
          | {:name, Midiio.process_name()}
          | {:notify, pid | atom}
          | {:speed, number}
          | {:loop, loop}
          | {:from, Midiio.File.position()}
          | {:to, Midiio.File.position()}
          | {:transpose, -127..127}
          | {:routes, [{selector, Midiio.output()}]}
          | {:clock_out, [Midiio.output()]}
          | {:follow, Midiio.Clock.t()}
          | {:events, [event_kind]}
          | {:chase_notes, boolean}
          | {:late, :play | :skip}

  @type options :: [option, ...] | :midiio_player.spec()

  @doc """
  Returns a child specification. It takes the options of `start_link/1`.

  The id is the player's name. Without one it is `:midiio_player` for the first that a process
  lists, and unique after that, so a tree can have several. The child is transient: it is restarted
  after a crash, but not after `stop/1`.

      iex> Midiio.Player.child_spec(name: :band, song: {:file, "song.mid"}, output: :synth).id
      :band
  """
  @spec child_spec(options) :: Supervisor.child_spec()
  def child_spec(options), do: Midiio.ChildSpec.new(:midiio_player, options)

  @doc """
  Starts a player that is linked to the caller. It is paused until `play/1`.

      iex> out = Midiio.open_output!({:virtual, "Band"}, backend: Midiio.loopback())
      iex> Midiio.Player.start_link(song: {:file, "no such song.mid"}, output: out)
      {:error, :enoent}

  It returns the errors of `Midiio.File.read/2` for a file, those of `loop/2` for the positions, and
  these:

    * `{:error, :not_open}` - an output is closed, or no supervised port has that name. Start the
      port earlier in the tree.
    * `{:error, :noproc}` - the clock to follow is not there. Start it earlier in the tree too.

  ## Options

    * `:song` (required) - a song of `Midiio.File`, or `{:file, path}`, which is played without
      decoding it into terms.
    * `:output` (required) - an output, or the name of a supervised output.
    * `:name` - the name to register the process under, as in `GenServer.start_link/3`.
    * `:notify` - the pid or name of the process that gets the player's messages. Defaults to the
      last caller of `play/1`.
    * `:speed` - as in `speed/2`. Defaults to 1.
    * `:loop` - as in `loop/2`. Defaults to `false`.
    * `:from` - the position at which playing starts. Defaults to 0.
    * `:to` - the position at which playing finishes, and its notes are ended. Defaults to the
      song's end.
    * `:transpose` - as in `transpose/2`. Defaults to 0.
    * `:routes` - a list of `{selector, output}`. A message goes to the first that matches, or else
      to `:output`. A selector is `{:track, n}`, `{:channel, c}`, `{:port, n}` or
      `{:device_name, bytes}`. The last two follow the meta events of those names in each track. A
      SysEx has no channel.
    * `:clock_out` - a list of outputs that get MIDI clock at the song's tempo, with `:start`,
      `:stop`, `:song_position` and `:continue`.
    * `:follow` - a `Midiio.Clock` whose tempo, position, start and stop the song follows. Beat 0
      of the clock is the position `:from`. Such a player needs no `play/1`, and until that is
      called it notifies the process that started it. So in a supervision tree, give it `:notify`.
    * `:events` - which of `:lyric`, `:text`, `:marker`, `:beat`, `:loop` and `:song` are sent as
      messages. Defaults to `[]`.
    * `:chase_notes` - whether notes that span the position are restarted after a seek, a pause, an
      unmute or a turn of the loop. Defaults to `false`.
    * `:late` - whether note-ons and ticks that are over 250 ms late are sent and logged (`:play`),
      or left out and reported (`:skip`). Defaults to `:play`.
  """
  @spec start_link(options) :: GenServer.on_start()
  def start_link(options), do: :midiio_player.start_link(to_map(options))

  @doc """
  Ends the notes that are sounding, and stops the process. To play again later, call `pause/1`
  instead.

      iex> Midiio.Player.stop(:band)
      :ok
  """
  @spec stop(t) :: :ok
  defdelegate stop(player), to: :midiio_player

  @doc """
  Plays from the current position, and returns at once. A player that has finished starts again. One
  that follows a clock goes to where that clock is, and plays whenever it runs.

      iex> Midiio.Player.play(:band)
      :ok
  """
  @spec play(t) :: :ok
  defdelegate play(player), to: :midiio_player

  @doc """
  Plays as `play/1` does, from the time in the option `:at`. Use it to start several players
  together.

      iex> Midiio.Player.play(:band, at: System.monotonic_time(:nanosecond) + 50_000_000)
      :ok

  If that time has passed, the song is played as if it had begun then. The player catches up on at
  most 250 ms, and otherwise joins the song where it is by now. The call has no effect on a player
  that is playing, and one that follows a clock returns `{:error, :following}`.
  """
  @spec play(t, play_options) :: :ok | {:error, :following}
  def play(player, options), do: :midiio_player.play(player, to_map(options))

  @doc """
  Stops playing, releases the notes and pedals, and keeps the position. A player that follows a
  clock stays silent until `play/1`.

      iex> Midiio.Player.play(:band)
      iex> Midiio.Player.pause(:band)
      :ok
  """
  @spec pause(t) :: :ok
  defdelegate pause(player), to: :midiio_player

  @doc """
  Goes to a position.

  Before the player plays on, it puts the synth into the state that playing from the start would
  have: it sends the resets, SysEx, banks, programs, controllers, RPN, NRPN, channel modes, pressure
  and pitch bend that the synth lacks. A player that follows a clock returns `{:error, :following}`.

      iex> Midiio.Player.seek(:band, {:bar, 1, 3})
      :ok
      iex> Midiio.Player.seek(:band, {:marker, "Coda"})
      {:error, {:not_in_song, {:marker, "Coda"}}}
  """
  @spec seek(t, Midiio.File.position()) ::
          :ok | {:error, {:not_in_song, Midiio.File.position()} | :following}
  defdelegate seek(player, position), to: :midiio_player

  @doc """
  Returns the position, in nanoseconds from the start of the song. `info/1` gives it in bars.

      iex> Midiio.Player.seek(:band, {:beat, 1})
      iex> Midiio.Player.position(:band)
      500_000_000
  """
  @spec position(t) :: non_neg_integer
  defdelegate position(player), to: :midiio_player

  @doc """
  Returns a map that describes the player.

      iex> Midiio.Player.info(:band) |> Map.take([:state, :bar, :beat_in_bar, :tempo])
      %{state: :paused, bar: 1, beat_in_bar: 1.0, tempo: 120.0}

  It has these keys:

    * `:state` - `:playing`, `:paused` or `:finished`.
    * `:position`, `:duration` - the position and the song's length, in nanoseconds.
    * `:tick`, `:beat`, `:bar`, `:beat_in_bar` - the position, as in `Midiio.File.locate/2`.
    * `:tempo` - the song's own tempo at the position, in quarter notes a minute.
    * `:speed` - the factor by which the player multiplies that tempo, unless it follows a clock.
    * `:transpose`, `:muted` - the semitones, and a list of the muted tracks and channels.
    * `:setlist` - how many songs are waiting.
    * `:outputs` - a map from each output to `:connected`, `:disconnected` or `:closed`, as the
      player last saw it.
    * `:late` - how many note-ons and ticks have been over 250 ms late.
    * `:warnings` - the damage that was repaired when the song was read.
  """
  @spec info(t) :: info
  defdelegate info(player), to: :midiio_player

  @doc """
  Sets what is repeated: `{from, to}` for the stretch between two positions, `true` for all that the
  player plays, or `false` for nothing.

      iex> Midiio.Player.loop(:band, {{:bar, 1}, {:bar, 2}})
      :ok

  A player that is beyond the stretch goes to its start, and a later seek beyond it lands where the
  repeats would have led. A stretch may reach past the end of the song, and past the option `:to`.
  At each repeat the player ends the notes, and restores the settings that the loop has changed.

  It returns `{:error, {:not_in_song, position}}` for a position that the song lacks, and
  `{:error, :empty_range}` if `to` turns out to be less than 1 ms after `from`.
  """
  @spec loop(t, loop) :: :ok | {:error, {:not_in_song, Midiio.File.position()} | :empty_range}
  defdelegate loop(player, loop), to: :midiio_player

  @doc """
  Sets the speed, from 0.01 to 1000, where 1 is as written. Notes that are sounding go on. A
  player that follows a clock returns `{:error, :following}`.

      iex> Midiio.Player.speed(:band, 0.5)
      :ok
  """
  @spec speed(t, number) :: :ok | {:error, :following}
  defdelegate speed(player, speed), to: :midiio_player

  @doc """
  Sets by how many semitones the notes are moved from their written pitch, on all channels but 9,
  which has the drums.

  Notes that are sounding go on, and end at their old pitch. A note that would lie outside `0..127`
  is left out, and that is logged.

      iex> Midiio.Player.transpose(:band, -2)
      :ok
  """
  @spec transpose(t, -127..127) :: :ok
  defdelegate transpose(player, semitones), to: :midiio_player

  @doc """
  Silences one of the song's tracks, which count from 1, or a channel, and ends its notes.

      iex> Midiio.Player.mute(:band, 1)
      iex> Midiio.Player.mute(:band, {:channel, 9})
      :ok
  """
  @spec mute(t, part) :: :ok
  defdelegate mute(player, part), to: :midiio_player

  @doc """
  Lets a muted track or channel play again. It first sends that part's settings and SysEx, except
  for a reset, which would silence the others.

      iex> Midiio.Player.mute(:band, 1)
      iex> Midiio.Player.unmute(:band, 1)
      :ok
  """
  @spec unmute(t, part) :: :ok
  defdelegate unmute(player, part), to: :midiio_player

  @doc """
  Gives the player another song, for a setlist or an overdub. When it begins, the notes of the old
  song are ended and its controllers are reset.

      iex> encore = %{format: 0, division: 96, tracks: [[{0, {:note_on, 0, 64, 100}}]]}
      iex> Midiio.Player.set_song(:band, encore, :at_end)
      :ok
      iex> Midiio.Player.info(:band).setlist
      1

  The moment says when the song begins:

    * `:now` - at once, from its beginning. Under a clock it takes over at the present beat.
    * `:next_loop` - when the loop next returns to its start, with no gap. It takes over that loop.
      A later call replaces it. Without a loop it begins at the end.
    * `:at_end` - when the songs before it have ended, with no gap. Up to 256 songs can wait.

  The speed, the transposition, the mutes and `loop: true` apply to every song. A stretch that is
  looped, and the options `:from` and `:to`, carry over only with `:next_loop`. A player that has
  finished takes the song at once, and is paused at its beginning.

  It returns the errors of `Midiio.File.read/2` for a file, those of `loop/2` if the song lacks the
  loop, or `{:error, :setlist_full}`.
  """
  @spec set_song(t, song, :now | :next_loop | :at_end) :: :ok | {:error, term}
  defdelegate set_song(player, song, moment), to: :midiio_player
end
