defmodule Midiio.Port do
  @moduledoc """
  A supervised port: a process that keeps a MIDI input or output open.

  It starts whether or not its device is present, and reconnects whenever that same device comes
  back. A missing device never makes it restart. Add one to your supervision tree for each port:

      iex> backend = Midiio.loopback()
      iex> children = [
      ...>   {Midiio.Port, name: :rx, direction: :input, target: {:virtual, "A"}, backend: backend},
      ...>   {Midiio.Port, name: :tx, direction: :output, target: "A", backend: backend}
      ...> ]
      iex> {:ok, _supervisor} = Supervisor.start_link(children, strategy: :one_for_one)
      iex> Midiio.subscribe!(:rx)
      iex> Midiio.send!(:tx, {:control_change, 0, 7, 100})
      iex> receive do: ({:midi, bytes} -> bytes)
      <<0xB0, 7, 100>>

  To send, pass the port's name, its pid or `{name, node}` to any function that takes an output. A
  send from the same node does not pass through the process. While the device is missing, a send
  returns `{:error, :disconnected}`.

  To receive, call `Midiio.subscribe/1`. Any number of processes can subscribe, to inputs and to
  outputs. Besides an input's MIDI messages, they receive these events:

    * `{:midi_event, name, :connected}`
    * `{:midi_event, name, :disconnected}`
    * `{:midi_event, name, {:dropped, why, count}}`
    * `{:midi_event, name, {:peer_joined | :peer_left, peer}}`, from a network listener

  ## A whole rig

  This is a keyboard split. Notes below middle C go to one synth, and the rest to another. Any of
  the three devices may be unplugged, or switched on late. A synth that is unplugged in mid-note
  gets its note-offs when it is back, because of `:release_on_reconnect`.

  ```elixir
  defmodule Rig do
    use Supervisor

    def start_link(port_options), do: Supervisor.start_link(__MODULE__, port_options)

    @impl true
    def init(port_options) do
      ports = [
        [name: :keys, direction: :input, target: "Keystation", decode: true],
        [name: :bass, direction: :output, target: "Minilogue", release_on_reconnect: true],
        [name: :lead, direction: :output, target: "Prophet", release_on_reconnect: true]
      ]

      # The ports come first, because a track needs its output to have started.
      children = for(port <- ports, do: {Midiio.Port, port ++ port_options}) ++ [Rig.Split]
      Supervisor.init(children, strategy: :one_for_one)
    end
  end

  defmodule Rig.Split do
    use GenServer
    require Logger

    @middle_c 60

    def start_link(_), do: GenServer.start_link(__MODULE__, nil, name: __MODULE__)

    @impl true
    def init(nil) do
      Midiio.subscribe!(:keys)
      # If this process crashes, midiio ends the notes that it has sent through these tracks.
      {:ok, %{bass: Midiio.open_track!(:bass), lead: Midiio.open_track!(:lead)}}
    end

    @impl true
    def handle_info({:midi, message}, tracks) do
      # A synth that is unplugged just misses the message. `Midiio.send!/2` would raise.
      for track <- route(message, tracks), do: Midiio.send(track, message)
      {:noreply, tracks}
    end

    def handle_info({:midi_event, :keys, event}, tracks) do
      # After any event, a note-off may never come: the keyboard has gone, messages were dropped,
      # or its port has crashed and restarted, which shows only as a second `:connected`.
      Logger.info("keyboard: \#{inspect(event)}")
      Enum.each([tracks.bass, tracks.lead], &Midiio.cancel/1)
      {:noreply, tracks}
    end

    defp route({kind, _channel, note, _value}, tracks) when kind != :control_change,
      do: if(note < @middle_c, do: [tracks.bass], else: [tracks.lead])

    defp route(_message, tracks), do: [tracks.bass, tracks.lead]
  end
  ```

  In your application, add `{Rig, []}` to the children. To try it with no devices, let virtual ports
  stand in for them. The keyboard is an output here, because it sends, and a synth is an input:

      iex> backend = Midiio.loopback()
      iex> keyboard = Midiio.open_output!({:virtual, "Keystation"}, backend: backend)
      iex> Midiio.open_input!({:virtual, "Minilogue"}, backend: backend, decode: true)
      iex> {:ok, _rig} = Rig.start_link(backend: backend)
      iex> Midiio.send!(keyboard, {:note_on, 0, 36, 100})
      iex> receive do: ({:midi, message} -> message)
      {:note_on, 0, 36, 100}
      iex> Midiio.info(:lead).state
      :disconnected
      iex> Midiio.close(keyboard)
      iex> receive do: ({:midi, message} -> message)
      {:note_off, 0, 36, 0}

  `Midiio.Player`, `Midiio.Clock` and `Midiio.Recorder` go in the same tree, after the ports whose
  names they take. A restarted clock is stopped, so see "After a crash" in `Midiio.Clock` for a tree
  that plays again by itself. [Supervision](supervision.md) covers identical devices and other
  nodes.
  """

  import Midiio.Options, only: [to_map: 1]

  @type option ::
          {:name, atom}
          | {:direction, :input | :output}
          | {:target, Midiio.target()}
          | {:release_on_reconnect, boolean}
          | Midiio.port_option()
          | Midiio.network_option()
          | Midiio.input_option()
          | Midiio.output_option()

  @type options :: [option, ...] | :midiio_port.spec()

  @typedoc """
  A map of a port's `:name`, `:pid`, `:direction`, `:target`, `:state`, `:device_name` and
  `:totals`. See `list/0`.
  """
  @type summary :: :midiio_port.summary()

  @typedoc "A map of a port's `:messages`, `:bytes`, `:drops` and `:reconnects` since it started."
  @type totals :: :midiio_port.totals()

  @doc """
  Returns a child specification, whose id is the port's name. It takes the options of
  `start_link/1`, and raises `ArgumentError` if one of them is wrong.

      iex> Midiio.Port.child_spec(name: :synth, direction: :output, target: "Minilogue").id
      :synth
  """
  @spec child_spec(options) :: Supervisor.child_spec()
  def child_spec(options), do: :midiio_port.child_spec(to_map(options))

  @doc """
  Starts a supervised port that is linked to the caller.

      iex> options = [name: :drums, direction: :output, target: "TR-8"]
      iex> {:ok, _pid} = Midiio.Port.start_link([backend: Midiio.loopback()] ++ options)
      iex> Midiio.send(:drums, {:note_on, 9, 36, 100})
      {:error, :disconnected}

  ## Options

    * `:name` (required) - an atom, under which the process is registered.
    * `:direction` (required) - `:input` or `:output`.
    * `:target` (required) - which port to open, as in `Midiio.open_input/2`.
    * `:release_on_reconnect` - whether an output ends the notes that were on when its device went,
      including those of its tracks. A synth with its own power supply is still playing them. When
      the device is back, the port sends a note-off for each and lifts the sustain, sostenuto and
      hold 2 pedals on their channels, before the subscribers get `:connected`. `retarget/2` forgets
      these notes, and so does a restart of the port. Defaults to `false`.

  The other options are those of `Midiio.open_input/2` or `Midiio.open_output/2`, except that a
  supervised input is always active.
  """
  @spec start_link(options) :: GenServer.on_start()
  def start_link(options), do: :midiio_port.start_link(to_map(options))

  @doc """
  Returns the supervised ports of this node, sorted by name. It doesn't wait for their processes,
  so it suits a status line:

      iex> options = [name: :drums, direction: :output, target: "TR-8"]
      iex> {:ok, _pid} = Midiio.Port.start_link([backend: Midiio.loopback()] ++ options)
      iex> Enum.map_join(Midiio.Port.list(), " | ", &"\#{&1.name}: \#{&1.state}")
      "drums: disconnected"

  Each port is a map with these keys:

    * `:name`, `:pid`, `:direction` - the port's name, process and direction.
    * `:target` - the target that it was started with, or was last given by `retarget/2`.
    * `:state` - `:connected` or `:disconnected`.
    * `:device_name` - the name of the device that it is connected to, or `:none`.
    * `:totals` - a map of its `:messages`, `:bytes`, `:drops` and `:reconnects` since it started.

  `Midiio.info/1` tells more about one port, such as the notes that are on.
  """
  @spec list() :: [summary]
  defdelegate list(), to: :midiio_port

  @doc """
  Moves a supervised port to another device.

  The target is any that `Midiio.open_input/2` takes. A listed port brings its own backend, and any
  other target is on the port's current backend.

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Spare synth"}, backend: backend)
      iex> options = [name: :synth, direction: :output, target: "Broken synth", backend: backend]
      iex> {:ok, _pid} = Midiio.Port.start_link(options)
      iex> Midiio.Port.retarget(:synth, "Spare synth")
      :ok
      iex> Midiio.info(:synth).state
      :connected

  The old device is closed as when the port stops. An output sends its queue, drops its scheduled
  messages and releases its notes, and an input delivers what it has received. The subscribers then
  get `:disconnected`, and `:connected` when the new device is open. Tracks, subscriptions, options
  and totals are kept. Paced SysEx that would take over 1.5 s to finish is dropped.

  It returns `:ok` after one attempt to open the new device. If that device is missing, the port
  waits for it. The new target lasts through a crash, but not when the port is stopped and started
  again.
  """
  @spec retarget(Midiio.server(), Midiio.target()) :: :ok | {:error, :not_open | :disconnected}
  defdelegate retarget(port, target), to: :midiio_port

  @doc "Like `retarget/2`, but raises `Midiio.Error` on an error."
  @spec retarget!(Midiio.server(), Midiio.target()) :: :ok
  def retarget!(port, target), do: Midiio.Error.unwrap!(retarget(port, target), port)

  @doc """
  Emits the telemetry event `[:midiio, :port, :stats]` for each supervised port of this node.
  Without the `:telemetry` library, it emits nothing.

  To have it called regularly, add `{Midiio.Port, :measure, []}` to the `:measurements` of
  `:telemetry_poller`. [Monitoring](monitoring.md) lists the measurements, and the events
  `:connected`, `:disconnected` and `:dropped`, which a port emits by itself.

      iex> Midiio.Port.measure()
      :ok
  """
  @spec measure() :: :ok
  defdelegate measure(), to: :midiio_port
end
