defmodule Midiio.Sysex do
  @moduledoc """
  Requests that wait for a reply, and `.syx` files.

  For SysEx as your own terms, write a module with `@behaviour :midiio_sysex`, and give it to an
  input as `:sysex`. `Midiio.Sysex.Universal` is one.

      iex> Midiio.Sysex.read_file!("no such.syx")
      ** (Midiio.Error) no such file or directory
  """

  import Midiio.Error, only: [unwrap!: 1]

  @type source :: Midiio.input() | :midiio.server()

  @doc "Sends `request`, and returns the first SysEx that begins with `pattern`. It leaves the rest alone."
  @spec request(Midiio.output(), source, iodata, :midiio_sysex.pattern(), timeout) ::
          {:ok, binary} | Midiio.error()
  defdelegate request(output, input, request, pattern, timeout), to: :midiio_sysex

  @doc "As `request/5`, but raises."
  @spec request!(Midiio.output(), source, iodata, :midiio_sysex.pattern(), timeout) :: binary
  def request!(output, input, request, pattern, timeout),
    do: unwrap!(request(output, input, request, pattern, timeout))

  @doc "Asks all devices who they are, and returns the first answer."
  @spec identify(Midiio.output(), source, timeout) ::
          {:ok, :midiio_sysex.identity()} | {:error, term}
  defdelegate identify(output, input, timeout), to: :midiio_sysex

  @doc "As `identify/3`, but raises."
  @spec identify!(Midiio.output(), source, timeout) :: :midiio_sysex.identity()
  def identify!(output, input, timeout), do: unwrap!(identify(output, input, timeout))

  @doc "Reads the messages of a file that is binary or hex text."
  @spec read_file(Path.t()) :: {:ok, [binary]} | {:error, term}
  defdelegate read_file(path), to: :midiio_sysex

  @doc "As `read_file/1`, but raises."
  @spec read_file!(Path.t()) :: [binary]
  def read_file!(path), do: unwrap!(read_file(path))

  @doc "Writes a binary file. If that fails, a file that was there stays as it was."
  @spec write_file(Path.t(), [iodata]) :: :ok | {:error, term}
  defdelegate write_file(path, messages), to: :midiio_sysex

  @doc "As `write_file/2`, but raises."
  @spec write_file!(Path.t(), [iodata]) :: :ok
  def write_file!(path, messages), do: unwrap!(write_file(path, messages))
end
