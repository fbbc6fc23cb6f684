defmodule Midiio do
  use Midiio.Help, :midiio

  @moduledoc """
  #{help()}

  A function whose name ends in `!` returns the bare result, and raises `Midiio.Error` on an error.

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Synth"}, backend: backend)
      iex> out = Midiio.open_output!("Synth", backend: backend)
      iex> Midiio.send!(out, <<0x90, 60, 100>>)
      iex> receive do: ({:midi, bytes} -> bytes)
      <<0x90, 60, 100>>
  """

  import Kernel, except: [send: 2]
  import Midiio.Error, only: [unwrap!: 1, unwrap!: 2]
  import Midiio.Options, only: [to_map: 1]

  @type input :: :midiio.input()
  @type output :: :midiio.output()
  @type target :: :midiio.target()
  @type message :: :midiio.message() | {:ump, iodata}
  @type options :: keyword() | map()
  @type backend_options :: [backend: :midiio.backend()] | :midiio.backend_options()
  @type input_options :: [port_option | input_option] | :midiio.input_options()
  @type output_options :: [port_option | output_option] | :midiio.output_options()
  @type track_options :: [reset_controllers: boolean, late: :play | :skip] | :midiio.track_options()
  @type port_option ::
          {:backend, :midiio.backend()}
          | {:client_name, String.t()}
          | {:max_sysex | :baud, pos_integer}
          | {:wire, :midi1 | :ump}
          | {:group, 0..15}
          | {:sysex_framing, :standard | :inclusive}
  @type input_option ::
          {:active, boolean | :once | integer}
          | {:format, :binary | :full}
          | {:decode, boolean}
          | {:ignore, [:sysex | :clock | :active_sensing | :time_code]}
          | {:channels, :all | [0..15]}
          | {:max_queue, pos_integer}
          | {:sysex_timeout, timeout}
          | {:sysex, module | :none}
          | {:ump, false | :midi1 | :midi2}
  @type output_option ::
          {:send_timeout | :linger, timeout}
          | {:sysex_rate, :auto | :infinity | pos_integer}
          | {:sysex_gap, 0..60_000}
          | {:release_notes, boolean}
  @type error :: {:error, :midiio.reason()}

  @doc help(:backends)
  @spec backends() :: [:midiio.backend()]
  defdelegate backends, to: :midiio

  @doc """
  Returns a new, private loopback backend. Only code that has this value can see its ports, so it
  suits tests that run with `async: true`.

      iex> Midiio.open_input!({:virtual, "Synth"}, backend: Midiio.loopback())
      iex> Midiio.outputs(backend: Midiio.loopback())
      {:ok, []}
  """
  @spec loopback() :: :midiio.backend()
  def loopback, do: {:loopback, make_ref()}

  @doc help(:inputs)
  @spec inputs(backend_options) :: {:ok, [:midiio.port_info()]} | error
  def inputs(options \\ []), do: :midiio.inputs(to_map(options))

  @doc help(:outputs)
  @spec outputs(backend_options) :: {:ok, [:midiio.port_info()]} | error
  def outputs(options \\ []), do: :midiio.outputs(to_map(options))

  @doc help(:open_input)
  @spec open_input(target, input_options) :: {:ok, input} | error
  def open_input(target, options \\ []), do: :midiio.open_input(target, to_map(options))

  @doc help(:open_output)
  @spec open_output(target, output_options) :: {:ok, output} | error
  def open_output(target, options \\ []), do: :midiio.open_output(target, to_map(options))

  @doc help(:close)
  @spec close(reference) :: :ok
  defdelegate close(port), to: :midiio

  @doc help(:controlling_process)
  @spec controlling_process(input | output, pid) :: :ok | error
  defdelegate controlling_process(port, pid), to: :midiio

  @doc help(:info)
  @spec info(input | output) :: map
  defdelegate info(port), to: :midiio

  @doc help(:send)
  @spec send(output, message) :: :ok | error
  defdelegate send(output, message), to: :midiio

  @doc help(:send_many)
  @spec send_many(output, [message]) :: :ok | error
  defdelegate send_many(output, messages), to: :midiio

  @doc help(:send_at)
  @spec send_at(output, :midiio.time(), message) :: :ok | error
  defdelegate send_at(output, time, message), to: :midiio

  @doc help(:send_after)
  @spec send_after(output, number, message) :: :ok | error
  defdelegate send_after(output, delay, message), to: :midiio

  @doc help(:open_track)
  @spec open_track(output, track_options) :: {:ok, :midiio.track()} | error
  def open_track(output, options \\ []), do: :midiio.open_track(output, to_map(options))

  @doc help(:unschedule)
  @spec unschedule(output) :: {:ok, non_neg_integer} | error
  defdelegate unschedule(output), to: :midiio

  @doc help(:opened)
  @spec opened() :: [reference]
  defdelegate opened, to: :midiio

  @doc help(:send_ump)
  @spec send_ump(output, iodata) :: :ok | error
  defdelegate send_ump(output, packets), to: :midiio

  @doc help(:cancel)
  @spec cancel(output) :: :ok
  defdelegate cancel(output), to: :midiio

  @doc help(:drain)
  @spec drain(output, timeout) :: :ok | error
  defdelegate drain(output, timeout), to: :midiio

  @doc help(:panic)
  @spec panic(output) :: :ok | error
  defdelegate panic(output), to: :midiio

  @doc help(:setopts)
  @spec setopts(input, input_options) :: :ok | error
  def setopts(input, options \\ []), do: :midiio.setopts(input, to_map(options))

  @doc help(:recv)
  @spec recv(input, timeout) :: {:ok, message, :midiio.time()} | error
  defdelegate recv(input, timeout), to: :midiio

  @doc """
  Returns a lazy stream of an input's messages.

  The stream ends when the device is disconnected, or after `:timeout` milliseconds of silence. A
  SysEx that is still arriving doesn't count as silence. With `format: :full`, each item is
  `{bytes, time}`. The other options are those of `open_input/2`.

  If the source is a target, the stream opens an input when it starts and closes it when it ends.
  Dropped messages are logged as warnings.

  If the source is an open input, the stream first yields that input's messages from the caller's
  mailbox. When the stream ends, it restores the input's options.

      iex> backend = Midiio.loopback()
      iex> input = Midiio.open_input!({:virtual, "Synth"}, backend: backend, active: false)
      iex> Midiio.send_many!(Midiio.open_output!("Synth", backend: backend), [<<0xFA>>, <<0xF8>>])
      iex> input |> Midiio.stream(timeout: 0) |> Enum.to_list()
      [<<0xFA>>, <<0xF8>>]
  """
  @spec stream(target | input, [port_option | input_option | {:timeout, timeout}] | map) ::
          Enumerable.t()
  def stream(source, options \\ []), do: Midiio.InputStream.new(source, to_map(options))

  @doc help(:watch)
  @spec watch(backend_options) :: :ok | error
  def watch(options \\ []), do: :midiio.watch(to_map(options))

  @doc help(:unwatch)
  @spec unwatch(backend_options) :: :ok
  def unwatch(options \\ []), do: :midiio.unwatch(to_map(options))

  @doc help(:subscribe)
  @spec subscribe(:midiio.server()) :: :ok | error
  defdelegate subscribe(server), to: :midiio

  @doc help(:subscribe)
  @spec subscribe(:midiio.server(), max_queue: pos_integer) ::
          {:ok, :connected | :disconnected} | error
  def subscribe(server, options), do: :midiio.subscribe(server, to_map(options))

  @doc help(:unsubscribe)
  @spec unsubscribe(:midiio.server()) :: :ok
  defdelegate unsubscribe(server), to: :midiio

  @doc help(:format_error)
  @spec format_error(term) :: String.t()
  def format_error(reason), do: reason |> :midiio.format_error() |> List.to_string()

  @doc help(:format_error)
  @spec format_error(term, term) :: String.t()
  def format_error(reason, {direction, target, options}) when is_list(options),
    do: format_error(reason, {direction, target, to_map(options)})

  def format_error(reason, subject),
    do: reason |> :midiio.format_error(subject) |> List.to_string()

  @doc raising(:inputs)
  @spec inputs!(backend_options) :: [:midiio.port_info()]
  def inputs!(options \\ []), do: unwrap!(inputs(options))

  @doc raising(:outputs)
  @spec outputs!(backend_options) :: [:midiio.port_info()]
  def outputs!(options \\ []), do: unwrap!(outputs(options))

  @doc raising(:open_input)
  @spec open_input!(target, input_options) :: input
  def open_input!(target, options \\ []),
    do: unwrap!(open_input(target, options), {:input, target, options})

  @doc raising(:open_output)
  @spec open_output!(target, output_options) :: output
  def open_output!(target, options \\ []),
    do: unwrap!(open_output(target, options), {:output, target, options})

  @doc raising(:controlling_process)
  @spec controlling_process!(input | output, pid) :: :ok
  def controlling_process!(port, pid), do: unwrap!(controlling_process(port, pid), port)

  @doc raising(:send)
  @spec send!(output, message) :: :ok
  def send!(output, message), do: unwrap!(send(output, message), output)

  @doc raising(:send_many)
  @spec send_many!(output, [message]) :: :ok
  def send_many!(output, messages), do: unwrap!(send_many(output, messages), output)

  @doc raising(:send_at)
  @spec send_at!(output, :midiio.time(), message) :: :ok
  def send_at!(output, time, message), do: unwrap!(send_at(output, time, message), output)

  @doc raising(:send_ump)
  @spec send_ump!(output, iodata) :: :ok
  def send_ump!(output, packets), do: unwrap!(send_ump(output, packets), output)

  @doc raising(:drain)
  @spec drain!(output, timeout) :: :ok
  def drain!(output, timeout), do: unwrap!(drain(output, timeout), output)

  @doc raising(:panic)
  @spec panic!(output) :: :ok
  def panic!(output), do: unwrap!(panic(output), output)

  @doc raising(:setopts)
  @spec setopts!(input, input_options) :: :ok
  def setopts!(input, options \\ []), do: unwrap!(setopts(input, options), input)

  @doc raising(:recv)
  @spec recv!(input, timeout) :: {message, :midiio.time()}
  def recv!(input, timeout), do: unwrap!(recv(input, timeout), input)

  @doc raising(:watch)
  @spec watch!(backend_options) :: :ok
  def watch!(options \\ []), do: unwrap!(watch(options))

  @doc raising(:subscribe)
  @spec subscribe!(:midiio.server()) :: :ok
  def subscribe!(server), do: unwrap!(subscribe(server), server)

  @doc raising(:send_after)
  @spec send_after!(output, number, message) :: :ok
  def send_after!(output, delay, message), do: unwrap!(send_after(output, delay, message), output)

  @doc raising(:open_track)
  @spec open_track!(output, track_options) :: :midiio.track()
  def open_track!(output, options \\ []), do: unwrap!(open_track(output, options), output)

  @doc raising(:unschedule)
  @spec unschedule!(output) :: non_neg_integer
  def unschedule!(output), do: unwrap!(unschedule(output), output)

  @doc raising(:subscribe)
  @spec subscribe!(:midiio.server(), max_queue: pos_integer) :: :connected | :disconnected
  def subscribe!(server, options), do: unwrap!(subscribe(server, options), server)
end
