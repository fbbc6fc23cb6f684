defmodule Midiio do
  @moduledoc """
  Real-time MIDI input and output. This is `:midiio`, with keyword options.

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Synth"}, backend: backend)
      iex> out = Midiio.open_output!("Synth", backend: backend)
      iex> Midiio.send!(out, <<0x90, 60, 100>>)
      iex> receive do: ({:midi, bytes} -> bytes)
      <<0x90, 60, 100>>

  A malformed argument raises `ArgumentError`. What can go wrong in the world returns
  `{:error, reason}`, and makes a function that ends in `!` raise `Midiio.Error`.
  Times are `System.monotonic_time(:nanosecond)`.
  """

  import Kernel, except: [send: 2]
  import Midiio.Error, only: [unwrap!: 1]
  import Midiio.Options, only: [to_map: 1]

  @type input :: :midiio.input()
  @type output :: :midiio.output()
  @type target :: :midiio.target()
  @type options :: keyword() | map()
  @type error :: {:error, :midiio.reason()}

  @doc "The backends that work on this machine now."
  @spec backends() :: [:midiio.backend()]
  defdelegate backends, to: :midiio

  @doc """
  A loopback backend whose ports nobody else can see, for tests with `async: true`.

      iex> Midiio.open_input!({:virtual, "Synth"}, backend: Midiio.loopback())
      iex> Midiio.outputs(backend: Midiio.loopback())
      {:ok, []}
  """
  @spec loopback() :: :midiio.backend()
  def loopback, do: {:loopback, make_ref()}

  @doc "The ports to receive from."
  @spec inputs(options) :: {:ok, [:midiio.port_info()]} | error
  def inputs(options \\ []), do: :midiio.inputs(to_map(options))

  @doc "The ports to send to."
  @spec outputs(options) :: {:ok, [:midiio.port_info()]} | error
  def outputs(options \\ []), do: :midiio.outputs(to_map(options))

  @doc """
  Opens a port to receive from. The caller owns it, and gets `{:midi, bytes}` for each message
  and `{:midi_event, input, event}` for all else.
  """
  @spec open_input(target, options) :: {:ok, input} | error
  def open_input(target, options \\ []), do: :midiio.open_input(target, to_map(options))

  @doc "Opens a port to send to. If its owner exits, the notes that it left on are released."
  @spec open_output(target, options) :: {:ok, output} | error
  def open_output(target, options \\ []), do: :midiio.open_output(target, to_map(options))

  @doc "Lets accepted messages leave, and closes the port."
  @spec close(reference) :: :ok
  defdelegate close(port), to: :midiio

  @doc "Makes `pid` the owner, and moves the port's waiting messages to it."
  @spec controlling_process(input | output, pid) :: :ok | error
  defdelegate controlling_process(port, pid), to: :midiio

  @doc "The port's device, owner, state and counts."
  @spec info(input | output) :: map
  defdelegate info(port), to: :midiio

  @doc "Sends exactly one complete message, byte for byte."
  @spec send(output, iodata) :: :ok | error
  defdelegate send(output, message), to: :midiio

  @doc "Checks all the messages, and then sends them in order."
  @spec send_many(output, [iodata]) :: :ok | error
  defdelegate send_many(output, messages), to: :midiio

  @doc "Sends a message at `time`, timed outside the VM."
  @spec send_at(output, :midiio.time(), iodata) :: :ok | error
  defdelegate send_at(output, time, message), to: :midiio

  @spec send_after(output, number, iodata) :: :ok | error
  defdelegate send_after(output, delay, message), to: :midiio

  @spec open_track(output) :: {:ok, :midiio.track()} | error
  defdelegate open_track(output), to: :midiio

  def subscribe(server, options), do: :midiio.subscribe(server, to_map(options))

  @doc "Sends Universal MIDI Packets as MIDI 1.0."
  @spec send_ump(output, iodata) :: :ok | error
  defdelegate send_ump(output, packets), to: :midiio

  @doc "Drops what is scheduled, and releases the notes and sustain pedals that are on."
  @spec cancel(output) :: :ok
  defdelegate cancel(output), to: :midiio

  @doc "Waits until all that is queued or scheduled has left."
  @spec drain(output, timeout) :: :ok | error
  defdelegate drain(output, timeout), to: :midiio

  @doc "Cancels, and then silences all 16 channels."
  @spec panic(output) :: :ok | error
  defdelegate panic(output), to: :midiio

  @doc "Changes an input's options."
  @spec setopts(input, options) :: :ok | error
  def setopts(input, options \\ []), do: :midiio.setopts(input, to_map(options))

  @doc "Takes the oldest message of a passive input."
  @spec recv(input, timeout) :: {:ok, binary, :midiio.time()} | error
  defdelegate recv(input, timeout), to: :midiio

  @doc """
  A lazy stream of an input's messages. It ends when the device goes, or after `:timeout`
  milliseconds of silence. With `format: :full` each item is `{bytes, time}`.

  Given a target, it opens the input when it is run and closes it at the end; drops go to the log.
  Given an open input, it makes it passive meanwhile, and leaves it open.

      iex> backend = Midiio.loopback()
      iex> input = Midiio.open_input!({:virtual, "Synth"}, backend: backend, active: false)
      iex> Midiio.send_many!(Midiio.open_output!("Synth", backend: backend), [<<0xFA>>, <<0xF8>>])
      iex> input |> Midiio.stream(timeout: 0) |> Enum.to_list()
      [<<0xFA>>, <<0xF8>>]
  """
  @spec stream(target | input, options) :: Enumerable.t()
  def stream(source, options \\ []), do: Midiio.InputStream.new(source, to_map(options))

  @doc "The caller gets `{:midi_ports, :added | :removed, port}`, first for each port that is there."
  @spec watch(options) :: :ok | error
  def watch(options \\ []), do: :midiio.watch(to_map(options))

  @doc "Ends a `watch/1`."
  @spec unwatch(options) :: :ok
  def unwatch(options \\ []), do: :midiio.unwatch(to_map(options))

  @doc "The caller gets the messages and events of a `Midiio.Port`."
  @spec subscribe(:midiio.server()) :: :ok | error
  defdelegate subscribe(server), to: :midiio

  @doc "Ends a `subscribe/1`."
  @spec unsubscribe(:midiio.server()) :: :ok
  defdelegate unsubscribe(server), to: :midiio

  @doc """
  Words the reason of an error.

      iex> Midiio.format_error(:disconnected)
      "the device is not connected"
  """
  @spec format_error(term) :: String.t()
  def format_error(reason), do: reason |> :midiio.format_error() |> List.to_string()

  @doc "As `inputs/1`, but raises."
  @spec inputs!(options) :: [:midiio.port_info()]
  def inputs!(options \\ []), do: unwrap!(inputs(options))

  @doc "As `outputs/1`, but raises."
  @spec outputs!(options) :: [:midiio.port_info()]
  def outputs!(options \\ []), do: unwrap!(outputs(options))

  @doc "As `open_input/2`, but raises."
  @spec open_input!(target, options) :: input
  def open_input!(target, options \\ []), do: unwrap!(open_input(target, options))

  @doc "As `open_output/2`, but raises."
  @spec open_output!(target, options) :: output
  def open_output!(target, options \\ []), do: unwrap!(open_output(target, options))

  @doc "As `controlling_process/2`, but raises."
  @spec controlling_process!(input | output, pid) :: :ok
  def controlling_process!(port, pid), do: unwrap!(controlling_process(port, pid))

  @doc "As `send/2`, but raises."
  @spec send!(output, iodata) :: :ok
  def send!(output, message), do: unwrap!(send(output, message))

  @doc "As `send_many/2`, but raises."
  @spec send_many!(output, [iodata]) :: :ok
  def send_many!(output, messages), do: unwrap!(send_many(output, messages))

  @doc "As `send_at/3`, but raises."
  @spec send_at!(output, :midiio.time(), iodata) :: :ok
  def send_at!(output, time, message), do: unwrap!(send_at(output, time, message))

  @doc "As `send_ump/2`, but raises."
  @spec send_ump!(output, iodata) :: :ok
  def send_ump!(output, packets), do: unwrap!(send_ump(output, packets))

  @doc "As `drain/2`, but raises."
  @spec drain!(output, timeout) :: :ok
  def drain!(output, timeout), do: unwrap!(drain(output, timeout))

  @doc "As `panic/1`, but raises."
  @spec panic!(output) :: :ok
  def panic!(output), do: unwrap!(panic(output))

  @doc "As `setopts/2`, but raises."
  @spec setopts!(input, options) :: :ok
  def setopts!(input, options \\ []), do: unwrap!(setopts(input, options))

  @doc "As `recv/2`, but raises."
  @spec recv!(input, timeout) :: {binary, :midiio.time()}
  def recv!(input, timeout), do: unwrap!(recv(input, timeout))

  @doc "As `watch/1`, but raises."
  @spec watch!(options) :: :ok
  def watch!(options \\ []), do: unwrap!(watch(options))

  @doc "As `subscribe/1`, but raises."
  @spec subscribe!(:midiio.server()) :: :ok
  def subscribe!(server), do: unwrap!(subscribe(server))
end
