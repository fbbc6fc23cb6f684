defmodule Midiio.Clock do
  @moduledoc """
  A process that keeps musical time. It is either a *leader*, which takes commands and sends MIDI
  clock to any number of outputs, or a *follower* of the MIDI clock that an input receives.

  A beat is a quarter note. Tempos are beats a minute, and positions are beats from the start of the
  song. With either kind of clock you can schedule a note on a beat, or have a `Midiio.Player`
  follow it.

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "TR-8"}, backend: backend, decode: true, ignore: [:clock])
      iex> children = [
      ...>   {Midiio.Port, name: :sync, direction: :output, target: "TR-8", backend: backend},
      ...>   {Midiio.Clock, name: :metronome, output: :sync, tempo: 140}
      ...> ]
      iex> {:ok, _supervisor} = Supervisor.start_link(children, strategy: :one_for_one)
      iex> Midiio.Clock.send_at_beat(:metronome, :sync, 0.25, {:note_on, 9, 42, 80})
      iex> Midiio.Clock.start(:metronome)
      iex> for _ <- 1..2, do: receive(do: ({:midi, message} -> message))
      [:start, {:note_on, 9, 42, 80}]

  A leader sends 24 *ticks* (`:clock` messages) a beat while it runs. It schedules five seconds
  ahead, and does not drift. It keeps its time while a supervised output is without its device or
  its node. When that is back, it gets `:stop`, `:song_position` and `:continue`, and joins at the
  next sixteenth note. A leader stops if all its outputs are unsupervised and have been closed or
  lost their devices.

  A follower estimates the tempo and the position as `Midiio.Tempo` does. It returns
  `{:error, :following}` from `start/1`, `stop/1`, `continue/1`, `song_position/2` and
  `set_tempo/2`.

  `stop/1` only stops the ticking, whereas `close/1` ends the process.

  ## After a crash

  A leader that its supervisor has restarted is stopped, like any new one. Unlike a `Midiio.Port`,
  it has also forgotten its subscribers. So let a process subscribe and start the clock in its
  `init/1`, and put it after the clock under `:rest_for_one`, which restarts it with the clock:

  ```elixir
  defmodule Conductor do
    use GenServer

    def start_link(clock), do: GenServer.start_link(__MODULE__, clock, name: __MODULE__)

    @impl true
    def init(clock) do
      Midiio.Clock.subscribe(clock)
      # If only this process has restarted, the music goes on from where it is.
      unless Midiio.Clock.is_running(clock), do: Midiio.Clock.start(clock)
      {:ok, clock}
    end

    # The events of the clock and of the player arrive here.
    @impl true
    def handle_info(_event, clock), do: {:noreply, clock}
  end
  ```

  This drum loop starts again when its clock is killed:

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "TR-8"}, backend: backend, decode: true, ignore: [:clock])
      iex> kick = [{0, {:note_on, 9, 36, 100}}, {24, {:note_off, 9, 36, 0}}]
      iex> loop = [song: %{format: 0, division: 96, tracks: [kick]}, loop: {{:bar, 1}, {:bar, 2}}]
      iex> children = [
      ...>   {Midiio.Port, name: :kit, direction: :output, target: "TR-8", backend: backend},
      ...>   {Midiio.Clock, name: :pulse, output: :kit},
      ...>   {Midiio.Player, [output: :kit, follow: :pulse, notify: Conductor] ++ loop},
      ...>   {Conductor, :pulse}
      ...> ]
      iex> {:ok, _supervisor} = Supervisor.start_link(children, strategy: :rest_for_one)
      iex> receive do: ({:midi, :start} -> :ok)
      iex> receive do: ({:midi, {:note_on, 9, note, _}} -> note)
      36
      iex> Process.exit(Process.whereis(:pulse), :kill)
      iex> receive do: ({:midi, :start} -> :ok)
      iex> receive do: ({:midi, {:note_on, 9, note, _}} -> note)
      36

  ## The clock in the examples

  The examples of the functions use this leader:

  ```elixir
  out = Midiio.open_output!({:virtual, "Sync"}, backend: Midiio.loopback())
  {:ok, _pid} = Midiio.Clock.start_link(name: :leader, output: out)
  ```
  """

  import Midiio.Options, only: [to_map: 1]

  @typedoc "A clock's pid or name."
  @type t :: GenServer.server()

  @type result :: :ok | {:error, :following | Midiio.reason()}

  @typedoc """
  What `{:midi_clock, pid, event}` reports, such as `:start` or `{:beat, n, time}`. `subscribe/1`
  lists the events.
  """
  @type event :: :midiio_clock.event()

  @typedoc "A map of the `:role`, `:tempo`, `:position` and more. `info/1` lists the keys."
  @type info :: :midiio_clock.info()

  @type start_options :: [at: Midiio.time()] | %{optional(:at) => Midiio.time()}

  @type option ::
          {:output, Midiio.output() | [Midiio.output()]}
          | {:input, Midiio.Recorder.source()}
          | {:name, Midiio.process_name()}
          | {:tempo, number}
          | {:tick_when_stopped, boolean}
          | {:backend, Midiio.backend()}
          | {:late, :play | :skip}

  @type options :: [option] | :midiio_clock.spec()

  @doc """
  Returns a child specification. It takes the options of `start_link/1`.

  The id is the clock's name. Without one it is `:midiio_clock` for the first that a process
  lists, and unique after that, so a tree can have several. The child is transient: it is restarted
  after a crash, but not after `close/1`.

      iex> Midiio.Clock.child_spec(name: :beat, output: :drums).id
      :beat
  """
  @spec child_spec(options) :: Supervisor.child_spec()
  def child_spec(options), do: Midiio.ChildSpec.new(:midiio_clock, options)

  @doc """
  Starts a clock that is linked to the caller. It is a follower if it is given an `:input`, and
  otherwise a leader, which is stopped until `start/1`.

      iex> options = [input: {:virtual, "Clock in"}, backend: Midiio.loopback()]
      iex> {:ok, follower} = Midiio.Clock.start_link(options)
      iex> Midiio.Clock.start(follower)
      {:error, :following}

  It returns `{:error, :not_open}` if an output is closed, or if no supervised port has that name.
  Start the port earlier in the tree. Start the clock before a player or a recorder that follows it,
  or their `start_link` returns `{:error, :noproc}`.

  ## Options

    * `:output` - a leader's output, or a list of them. A leader with none only keeps time.
    * `:input` - what a follower listens to. It is like an item of `:inputs` in
      `Midiio.Recorder.start_link/1`.
    * `:name` - the name to register the process under, as in `GenServer.start_link/3`.
    * `:tempo` - a leader's first tempo. Defaults to 120.
    * `:tick_when_stopped` - whether a leader also ticks while it is stopped, so that receivers know
      the tempo before they start. Defaults to `false`.
    * `:backend` - the backend on which a follower opens its input, if that is a target.
    * `:late` - whether ticks and note-ons that are over 250 ms late are sent and logged (`:play`),
      or left out and reported (`:skip`). Defaults to `:play`.
  """
  @spec start_link(options) :: GenServer.on_start()
  def start_link(options), do: :midiio_clock.start_link(to_map(options))

  @doc """
  Ends the process, whereas `stop/1` only stops the ticking. A leader that is running sends a
  `:stop` message first.

      iex> Midiio.Clock.close(:leader)
      :ok
  """
  @spec close(t) :: :ok
  defdelegate close(clock), to: :midiio_clock

  @doc """
  Sends a `:start` message, and begins to tick from beat 0.

  This and the other commands return an error if one of the outputs is not connected. The command
  still takes effect on the clock and on its other outputs.

      iex> Midiio.Clock.start(:leader)
      :ok
  """
  @spec start(t) :: result
  defdelegate start(clock), to: :midiio_clock

  @doc """
  Starts as `start/1` does, with beat 0 at the time in the option `:at`.

  The `:start` message is sent just before that time, but the clock counts as running at once. If
  the time is over 250 ms ago, the receivers join at the present beat.

      iex> time = System.monotonic_time(:nanosecond) + 50_000_000
      iex> Midiio.Clock.start(:leader, at: time)
      iex> Midiio.Clock.beat_time(:leader, 0) == time
      true
  """
  @spec start(t, start_options) :: result
  def start(clock, options), do: :midiio_clock.start(clock, to_map(options))

  @doc """
  Sends a `:stop` message, stops ticking, and keeps the position. The process lives on until
  `close/1`.

      iex> Midiio.Clock.start(:leader)
      iex> Midiio.Clock.stop(:leader)
      :ok
  """
  @spec stop(t) :: result
  defdelegate stop(clock), to: :midiio_clock

  @doc """
  Sends a `:continue` message, and ticks on from the position.

      iex> Midiio.Clock.song_position(:leader, 64)
      iex> Midiio.Clock.continue(:leader)
      :ok
  """
  @spec continue(t) :: result
  defdelegate continue(clock), to: :midiio_clock

  @doc """
  Goes to a position in sixteenth notes, and sends it as a `:song_position` message. A running clock
  sends `:stop` before that, and `:continue` after it.

      iex> Midiio.Clock.song_position(:leader, 64)
      :ok
      iex> Midiio.Clock.position(:leader)
      16.0
  """
  @spec song_position(t, 0..16383) :: result
  defdelegate song_position(clock, sixteenths), to: :midiio_clock

  @doc """
  Changes the tempo from now on, to between 5 and 1,000 beats a minute.

      iex> Midiio.Clock.set_tempo(:leader, 97.5)
      :ok
  """
  @spec set_tempo(t, number) :: result
  defdelegate set_tempo(clock, tempo), to: :midiio_clock

  @doc """
  Returns the tempo in beats a minute, or `:undefined` while a follower does not know it yet.

      iex> Midiio.Clock.tempo(:leader)
      120.0
  """
  @spec tempo(t) :: float | :undefined
  defdelegate tempo(clock), to: :midiio_clock

  @doc """
  Returns the position, in beats from the start of the song.

      iex> Midiio.Clock.position(:leader)
      0.0
  """
  @spec position(t) :: float
  defdelegate position(clock), to: :midiio_clock

  @doc """
  Returns whether the clock has been started or continued, and not stopped since.

      iex> Midiio.Clock.start(:leader)
      iex> Midiio.Clock.is_running(:leader)
      true
  """
  @spec is_running(t) :: boolean
  defdelegate is_running(clock), to: :midiio_clock

  @doc """
  Returns a map that describes the clock.

      iex> Midiio.Clock.info(:leader) |> Map.take([:role, :running, :tempo])
      %{role: :leader, running: false, tempo: 120.0}

  It has these keys:

    * `:role` - `:leader` or `:follower`.
    * `:running`, `:tempo`, `:position` - as from `is_running/1`, `tempo/1` and `position/1`.
    * `:outputs` - a map from each of a leader's outputs to `:connected`, `:disconnected` or
      `:closed`, as the clock last saw it.
    * `:late` - how many ticks and note-ons have been over 250 ms late.
    * `:drops` - how many messages a follower's input has dropped.
  """
  @spec info(t) :: info
  defdelegate info(clock), to: :midiio_clock

  @doc """
  Returns the time of a beat, which may be a fraction. It returns `:undefined` unless the clock is
  running and its tempo is known.

  A beat that has passed keeps its time through at least 16,384 later changes of tempo. The time of
  a coming beat holds only until the next change, so use `send_at_beat/4` for a message that must
  stay on its beat.

      iex> Midiio.Clock.beat_time(:leader, 4)
      :undefined
      iex> Midiio.Clock.start(:leader)
      iex> Midiio.Clock.beat_time(:leader, 4) - Midiio.Clock.beat_time(:leader, 0)
      2_000_000_000
  """
  @spec beat_time(t, number) :: Midiio.time() | :undefined
  defdelegate beat_time(clock, beat), to: :midiio_clock

  @doc """
  Returns the beat at a time, such as that of a message which has arrived.

  It is the inverse of `beat_time/2`, and returns `:undefined` when that does. A time before the
  start gives a negative beat.

      iex> Midiio.Clock.start(:leader)
      iex> Midiio.Clock.beat_at(:leader, Midiio.Clock.beat_time(:leader, 4))
      4.0
  """
  @spec beat_at(t, Midiio.time()) :: float | :undefined
  defdelegate beat_at(clock, time), to: :midiio_clock

  @doc """
  Returns the next whole beat as `{beat, time}`.

  Right after `start/1` that is beat 1, because beat 0 has begun. It returns `:undefined` when
  `beat_time/2` does, and also when a follower has received no tick for a beat.

      iex> Midiio.Clock.start(:leader)
      iex> {beat, time} = Midiio.Clock.next_beat(:leader)
      iex> time == Midiio.Clock.beat_time(:leader, beat)
      true
  """
  @spec next_beat(t) :: {non_neg_integer, Midiio.time()} | :undefined
  defdelegate next_beat(clock), to: :midiio_clock

  @doc """
  Schedules a message for a beat, which may be a fraction. The message stays on that beat when the
  tempo changes.

      iex> out = Midiio.open_output!({:virtual, "Drums"}, backend: Midiio.loopback())
      iex> Midiio.Clock.send_at_beat(:leader, out, 0, {:note_on, 9, 36, 100})
      iex> Midiio.Clock.send_at_beat(:leader, out, 0.5, {:note_off, 9, 36, 0})
      :ok

  A beat that has passed means now, and a stopped clock keeps the message until it runs. Messages
  for the same beat keep their order.

  What you schedule belongs to the calling process, as on a track. It is dropped, and its notes are
  released, when that process exits, when the clock is stopped, and when a running clock jumps to
  another position. A message whose beat comes while the output is disconnected is lost, and the
  clock's subscribers get `{:error, :disconnected}`.

  It returns `{:error, :schedule_full}` if the caller has 65,536 messages or 64 MiB waiting for this
  output, besides those of the next five seconds.
  """
  @spec send_at_beat(t, Midiio.output(), number, :midiio.message()) :: :ok | Midiio.error()
  defdelegate send_at_beat(clock, output, beat, message), to: :midiio_clock

  @doc """
  Makes the caller receive `{:midi_clock, pid, event}` until it unsubscribes or exits.

      iex> Midiio.Clock.subscribe(:leader)
      iex> Midiio.Clock.start(:leader)
      iex> receive do: ({:midi_clock, _pid, {:beat, beat, _time}} -> beat)
      0

  ## Events

    * `:start`, `:stop`, `:continue`, `{:song_position, sixteenths}` - a leader sends that message,
      or a follower receives it.
    * `{:tempo, bpm}` - a leader's tempo is set, or a follower's estimate has moved by 0.3%.
    * `{:beat, n, time}` - beat `n` has come. The time is exact, and is that of the clock's node.
      Beats count on from 0, whereas a player's `{:beat, bar, beat}` repeats in a loop.
    * `{:error, reason}` - an output has refused a message or is disconnected, or a follower's
      input is.
    * `{:error, {:late, count}}` - with `late: :skip`, that many ticks and notes were left out.
    * `{:error, {:dropped, why, count}}` - a follower's input has dropped messages.
    * `{:error, :timeout}` - a follower has had no tick for 750 ms, and no `:stop`. All that follows
      it pauses until the next tick.
  """
  @spec subscribe(t) :: :ok
  defdelegate subscribe(clock), to: :midiio_clock

  @doc """
  Ends the caller's subscription. Events that have been sent already stay in its mailbox.

      iex> Midiio.Clock.subscribe(:leader)
      iex> Midiio.Clock.unsubscribe(:leader)
      :ok
  """
  @spec unsubscribe(t) :: :ok
  defdelegate unsubscribe(clock), to: :midiio_clock
end
