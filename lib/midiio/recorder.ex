defmodule Midiio.Recorder do
  @moduledoc """
  A process that records inputs as a song, which is called a *take*.

  It keeps channel messages and SysEx, each at the time that its input gave it. Clock, transport and
  time code are left out. You can play a take with `Midiio.Player`, or save it with
  `Midiio.File.write/2`.

      iex> backend = Midiio.loopback()
      iex> keys = Midiio.open_output!({:virtual, "Keys"}, backend: backend)
      iex> {:ok, recorder} = Midiio.Recorder.start_link(inputs: ["Keys"], backend: backend)
      iex> Midiio.send!(keys, {:note_on, 0, 60, 100})
      iex> {:ok, take, []} = Midiio.Recorder.stop(recorder)
      iex> for note <- Midiio.File.notes(take), do: {note.tick, note.note}
      [{0, 60}]

  A take is always a valid song that ends in silence. The notes and pedals that are down when it is
  stopped, or when an input goes away, are released at that moment.

  ## In a supervision tree

  Name a `Midiio.Port` as the input. Its other subscribers still receive its messages, and recording
  goes on when the port or its device comes back.

      iex> backend = Midiio.loopback()
      iex> piano = [name: :piano, direction: :input, target: {:virtual, "Piano"}, format: :full]
      iex> children = [
      ...>   {Midiio.Port, [backend: backend] ++ piano},
      ...>   {Midiio.Recorder, name: :rehearsal, inputs: [:piano]}
      ...> ]
      iex> {:ok, _supervisor} = Supervisor.start_link(children, strategy: :one_for_one)
      iex> Midiio.Recorder.info(:rehearsal).events
      0

  ## Recording on the beat

  With the option `:clock` or `:player`, the take is placed on that process's timeline. Tick 0 is
  its beat 0, or with `:start` its beat at that time. Its tempos are written as they were heard, and
  a player's time signatures too. A follower's tempo is averaged, and written again when it has
  changed by 1%. This records one beat:

      iex> {:ok, clock} = Midiio.Clock.start_link(tempo: 240)
      iex> pads = [inputs: [{:virtual, "Pads"}], backend: Midiio.loopback()]
      iex> options = [clock: clock, length: {:beat, 1}, notify: self()]
      iex> {:ok, recorder} = Midiio.Recorder.start_link(pads ++ options)
      iex> Midiio.Clock.start(clock)
      iex> receive do: ({:midi_recorder, ^recorder, :finished} -> :ok)
      iex> {:ok, take, []} = Midiio.Recorder.stop(recorder)
      iex> Midiio.File.duration(take)
      250_000_000

  The take follows what the timeline does:

    * If it loops or jumps before the first message, the take begins in the pass in which that
      message comes, unless it has a `:start`.
    * If it loops or begins the next song, the take goes on where the last turn ended.
    * If it jumps forwards, the take jumps as far. If it jumps backwards, the take goes on from its
      next whole beat, and keeps the position within the beat.
    * While it is stopped, the take stands still. Settings are kept, a note-off ends its note at the
      stop, and a note that is still held begins where the timeline runs again. Other notes are left
      out.
    * If its process ends, the take goes on at the last pace, or stays stopped, until a process of
      that name is back.

  ## The recorder in the examples

  The examples of the functions use this recorder, and an output that stands in for a keyboard:

  ```elixir
  backend = Midiio.loopback()
  keys = [name: :keys, direction: :output, target: {:virtual, "Keys"}, backend: backend]
  {:ok, _pid} = Midiio.Port.start_link(keys)
  {:ok, _pid} = Midiio.Recorder.start_link(name: :tape, inputs: ["Keys"], backend: backend)
  ```
  """

  import Midiio.Options, only: [to_map: 1]

  @typedoc "A recorder's pid or name."
  @type t :: GenServer.server()

  @typedoc "Something to record. See `start_link/1`."
  @type source :: Midiio.target() | Midiio.server() | Midiio.input()

  @typedoc "The result of `song/1` and `stop/1`, which is `{:ok, song, drops}`."
  @type take :: :midiio_recorder.take()

  @typedoc "A map of `:state`, `:events`, `:bytes` and `:drops`. See `info/1`."
  @type info :: :midiio_recorder.info()

  @type option ::
          {:inputs, [source, ...]}
          | {:name, Midiio.process_name()}
          | {:backend, Midiio.backend()}
          | {:start, Midiio.time()}
          | {:tempo, number}
          | {:clock, Midiio.Clock.t()}
          | {:player, Midiio.Player.t()}
          | {:time_signature, {numerator :: 1..255, denominator :: pos_integer}}
          | {:length, Midiio.File.position()}
          | {:notify, pid | atom}
          | {:division, 1..32767}
          | {:max_events, pos_integer}
          | {:max_bytes, pos_integer}

  @type options :: [option, ...] | :midiio_recorder.spec()

  @doc """
  Returns a child specification. It takes the options of `start_link/1`.

  The id is the recorder's name. Without one it is `:midiio_recorder` for the first that a process
  lists, and unique after that, so a tree can have several. The child is transient: it is restarted
  after a crash, but not after `stop/1`.

      iex> Midiio.Recorder.child_spec(name: :tape, inputs: [:keys]).id
      :tape
  """
  @spec child_spec(options) :: Supervisor.child_spec()
  def child_spec(options), do: Midiio.ChildSpec.new(:midiio_recorder, options)

  @doc """
  Starts a recorder that is linked to the caller. It records at once.

      iex> Midiio.Recorder.start_link(inputs: ["Keystation"], backend: Midiio.loopback())
      {:error, {:not_found, []}}

  The error is `:noproc` if the clock or the player is not there, `:not_a_clock` or `:not_a_player`
  if it is the other kind, and `:not_local` for a player on another node.

  ## Inputs

  Each item of `:inputs` gets a track in the take. An item is one of these:

    * A target, as in `Midiio.open_input/2`, which the recorder opens.
    * The name of a supervised input. Give that port `format: :full`, or else its messages are timed
      only when they reach the recorder.
    * An input that the caller has open. The recorder takes it over, so the caller receives nothing
      from it until the recorder stops and gives it back.

  While the recorder is busy, up to 1,000,000 messages or 64 MiB wait for each input. A supervised
  input is also subject to its port's `:max_queue`, and to a limit of 65,536 messages on their way
  from the port. What exceeds a limit is counted as `:queue_full`. So are all messages after the
  recorder has kept 262,144 changes of a timeline.

  ## Options

    * `:inputs` (required) - a list of what to record.
    * `:name` - the name to register the process under, as in `GenServer.start_link/3`.
    * `:backend` - the backend of the targets.
    * `:start` - the time of tick 0, from `System.monotonic_time(:nanosecond)`. A note that is held
      then begins at tick 0, and one that ended before is left out. Other earlier messages are put
      at tick 0. It may be in the future. Defaults to the time of the first message, or to the
      timeline's beat 0.
    * `:tempo` - the take's tempo, in quarter notes a minute. It can't be given with `:clock` or
      `:player`. Defaults to 120.
    * `:clock` - a `Midiio.Clock`, on any node, whose timeline places the take.
    * `:player` - a `Midiio.Player` on this node, in place of `:clock`.
    * `:time_signature` - `{numerator, denominator}`, which is written at tick 0. Defaults to the
      player's, if there is one.
    * `:length` - the position in the take at which recording ends, as in `Midiio.File.locate/2` but
      not a marker. `{:bar, 3}` is two bars. The tracks have that length even if the recorder is
      stopped earlier.
    * `:notify` - the pid or name of the process that gets `{:midi_recorder, pid, :finished}` when
      the take has reached its `:length`.
    * `:division` - the number of ticks in a quarter note. Defaults to 960.
    * `:max_events`, `:max_bytes` - when either is reached, all further messages are dropped as
      `:queue_full`. They default to 1,048,576 and 64 MiB.
  """
  @spec start_link(options) :: GenServer.on_start()
  def start_link(options), do: :midiio_recorder.start_link(to_map(options))

  @doc """
  Stops the process, and returns its take as `song/1` does.

      iex> Midiio.send!(:keys, {:note_on, 0, 60, 100})
      iex> {:ok, take, []} = Midiio.Recorder.stop(:tape)
      iex> Midiio.File.write("take.mid", take)
      :ok
  """
  @spec stop(t) :: take
  defdelegate stop(recorder), to: :midiio_recorder

  @doc """
  Returns the take as if it were stopped now, and goes on recording.

      iex> Midiio.send_many!(:keys, [{:note_on, 0, 60, 100}, {:note_on, 0, 64, 100}])
      iex> {:ok, take, []} = Midiio.Recorder.song(:tape)
      iex> for note <- Midiio.File.notes(take), do: note.note
      [60, 64]

  The last element lists what is missing, as `{:dropped, why, count}`. Besides the reasons in
  `Midiio.format_error/1`, there are these:

    * `:disconnected` counts the gaps: the times that a device, an input or the `:midiio`
      application went away.
    * `:untranslatable` counts what a supervised input gave as a MIDI 2.0 packet, or as a term of
      its `:sysex` module.
    * `:paused` counts the notes that were left out because the timeline was stopped. Those before
      it first ran count only if it never did.
  """
  @spec song(t) :: take
  defdelegate song(recorder), to: :midiio_recorder

  @doc """
  Returns a map with the numbers of `:events` and `:bytes` that were recorded, and of `:drops`.

  Notes that were played in a pause count as events here, and as drops only in the take. The
  `:state` is `:finished` once the take has reached its `:length`, and `:recording` until then.

      iex> Midiio.Recorder.info(:tape)
      %{state: :recording, events: 0, bytes: 0, drops: 0}
  """
  @spec info(t) :: info
  defdelegate info(recorder), to: :midiio_recorder
end
