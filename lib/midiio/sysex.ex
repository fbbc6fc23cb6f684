defmodule Midiio.Sysex do
  use Midiio.Help, :midiio_sysex

  @moduledoc """
  #{help()}

      iex> Midiio.Sysex.read_file!("no such.syx")
      ** (Midiio.Error) no such.syx: no such file or directory
  """

  import Midiio.Error, only: [unwrap!: 1, unwrap!: 2]

  @type source :: Midiio.input() | :midiio.server()
  @type collect_options ::
          [count: pos_integer, idle: timeout, timeout: timeout] | :midiio_sysex.collect_options()

  @doc help(:request)
  @spec request(Midiio.output(), source, Midiio.message(), :midiio_sysex.pattern(), timeout) ::
          {:ok, binary} | Midiio.error()
  defdelegate request(output, input, request, pattern, timeout), to: :midiio_sysex

  @doc raising(:request)
  @spec request!(Midiio.output(), source, Midiio.message(), :midiio_sysex.pattern(), timeout) ::
          binary
  def request!(output, input, request, pattern, timeout),
    do: unwrap!(request(output, input, request, pattern, timeout))

  @doc help(:collect)
  @spec collect(
          Midiio.output(),
          source,
          Midiio.message() | :none,
          :midiio_sysex.pattern(),
          collect_options
        ) ::
          {:ok, [binary]} | {:error, term}
  def collect(output, input, request, pattern, options \\ []),
    do: :midiio_sysex.collect(output, input, request, pattern, Midiio.Options.to_map(options))

  @doc raising(:collect)
  @spec collect!(
          Midiio.output(),
          source,
          Midiio.message() | :none,
          :midiio_sysex.pattern(),
          collect_options
        ) :: [binary]
  def collect!(output, input, request, pattern, options \\ []),
    do: unwrap!(collect(output, input, request, pattern, options))

  @doc help(:identify)
  @spec identify(Midiio.output(), source, timeout) ::
          {:ok, :midiio_sysex.identity()} | {:error, term}
  defdelegate identify(output, input, timeout), to: :midiio_sysex

  @doc raising(:identify)
  @spec identify!(Midiio.output(), source, timeout) :: :midiio_sysex.identity()
  def identify!(output, input, timeout), do: unwrap!(identify(output, input, timeout))

  @doc help(:read_file)
  @spec read_file(Path.t()) :: {:ok, [binary]} | {:error, term}
  defdelegate read_file(path), to: :midiio_sysex

  @doc raising(:read_file)
  @spec read_file!(Path.t()) :: [binary]
  def read_file!(path), do: unwrap!(read_file(path), {:file, path})

  @doc help(:salvage_file)
  @spec salvage_file(Path.t()) :: {:ok, [binary], [:midiio_sysex.damage()]} | {:error, term}
  defdelegate salvage_file(path), to: :midiio_sysex

  @doc raising(:salvage_file)
  @spec salvage_file!(Path.t()) :: {[binary], [:midiio_sysex.damage()]}
  def salvage_file!(path), do: unwrap!(salvage_file(path), {:file, path})

  @doc help(:write_file)
  @spec write_file(Path.t(), [Midiio.message()]) :: :ok | {:error, term}
  defdelegate write_file(path, messages), to: :midiio_sysex

  @doc raising(:write_file)
  @spec write_file!(Path.t(), [Midiio.message()]) :: :ok
  def write_file!(path, messages), do: unwrap!(write_file(path, messages), {:file, path})
end
