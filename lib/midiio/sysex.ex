defmodule Midiio.Sysex do
  @moduledoc """
  Sends SysEx requests and waits for their replies, and reads and writes .syx files.

  A time-out in this module counts milliseconds of silence, so a call doesn't time out while a long
  reply is still arriving. To send a SysEx that has no reply, just call `Midiio.send/2`.

  In the examples the output leads straight to the input, so a request comes back as its own reply.

  ## Decoding a device's SysEx

  An input can deliver a device's SysEx as your own terms. Write a module with the behaviour
  `:midiio_sysex`, whose callbacks take and return a whole SysEx:

  ```elixir
  defmodule PatchSysex do
    @behaviour :midiio_sysex

    @impl true
    def decode(<<0xF0, 0x7D, number, 0xF7>>), do: {:ok, {:patch, number}}
    def decode(_other), do: :nomatch

    @impl true
    def encode({:patch, number}), do: <<0xF0, 0x7D, number, 0xF7>>
  end
  ```

  Then give it as the input's option `:sysex`. `Midiio.Sysex.Universal` is such a module too.

      iex> backend = Midiio.loopback()
      iex> input = Midiio.open_input!({:virtual, "Synth"}, backend: backend, sysex: PatchSysex)
      iex> out = Midiio.open_output!("Synth", backend: backend)
      iex> Midiio.send!(out, PatchSysex.encode({:patch, 12}))
      iex> receive do: ({:midi_sysex, ^input, term} -> term)
      {:patch, 12}
  """

  import Midiio.Error, only: [unwrap!: 1, unwrap!: 2]

  @typedoc "Where the replies arrive: an input, or a supervised input."
  @type source :: Midiio.input() | Midiio.server()

  @typedoc "The beginning of a reply, from its F0. In a list, `:any` matches any byte."
  @type pattern :: binary | [byte | :any]

  @typedoc "The map from `identify/3`."
  @type identity :: :midiio_sysex.identity()

  @typedoc "A fault of a file, as `{fault, offset}`. See `read_file/1`."
  @type damage :: :midiio_sysex.damage()

  @type collect_options ::
          [count: pos_integer, idle: timeout, timeout: timeout] | :midiio_sysex.collect_options()

  @doc """
  Sends a request, and returns the first SysEx on the input that begins with the pattern.

  The pattern starts with F0 and has up to 256 bytes. It is a binary, or a list of bytes in which
  `:any` matches any byte.

      iex> backend = Midiio.loopback()
      iex> input = Midiio.open_input!({:virtual, "Synth"}, backend: backend)
      iex> out = Midiio.open_output!("Synth", backend: backend)
      iex> Midiio.Sysex.request(out, input, <<0xF0, 0x41, 0x10, 0xF7>>, [0xF0, 0x41, :any], 5000)
      {:ok, <<0xF0, 0x41, 0x10, 0xF7>>}

  Only the caller receives the reply, whoever owns the input. The exception is an input with both
  `wire: :ump` and `:ump`, whose owner also gets the reply's packets. All other messages are
  delivered as usual, and so is a reply that arrives too late. Either port may be a supervised port.
  """
  @spec request(Midiio.output(), source, Midiio.message(), pattern, timeout) ::
          {:ok, binary} | Midiio.error()
  defdelegate request(output, input, request, pattern, timeout), to: :midiio_sysex

  @doc "Like `request/5`, but returns the reply or raises `Midiio.Error`."
  @spec request!(Midiio.output(), source, Midiio.message(), pattern, timeout) :: binary
  def request!(output, input, request, pattern, timeout),
    do: unwrap!(request(output, input, request, pattern, timeout))

  @doc """
  Sends a request, and collects all the SysEx replies that begin with the pattern.

  It works like `request/5`, but is meant for a dump that consists of many messages. If the request
  is `:none`, it sends nothing and only listens.

      iex> backend = Midiio.loopback()
      iex> input = Midiio.open_input!({:virtual, "Synth"}, backend: backend)
      iex> out = Midiio.open_output!("Synth", backend: backend)
      iex> Midiio.Sysex.collect(out, input, {:sysex, <<0x41>>}, <<0xF0, 0x41>>, count: 1)
      {:ok, [<<0xF0, 0x41, 0xF7>>]}

  It returns `{:error, :timeout}` if no reply arrived. It returns `{:error, {:incomplete, replies}}`
  if fewer than `:count` replies arrived, the device was disconnected, the input lost a SysEx, or
  the replies exceeded 65,536 messages or 64 MiB.

  ## Options

    * `:count` - the number of replies in a complete dump. Without it, the dump is complete when the
      `:idle` time has passed.
    * `:timeout` - the milliseconds of silence allowed before the first reply. Defaults to 5,000.
    * `:idle` - the milliseconds of silence allowed after a reply. Defaults to 1,000, or to
      `:timeout` if `:count` is set.
  """
  @spec collect(Midiio.output(), source, Midiio.message() | :none, pattern, collect_options) ::
          {:ok, [binary]} | {:error, Midiio.reason() | {:incomplete, [binary]}}
  def collect(output, input, request, pattern, options \\ []),
    do: :midiio_sysex.collect(output, input, request, pattern, Midiio.Options.to_map(options))

  @doc "Like `collect/5`, but returns the replies or raises `Midiio.Error`."
  @spec collect!(Midiio.output(), source, Midiio.message() | :none, pattern, collect_options) ::
          [binary]
  def collect!(output, input, request, pattern, options \\ []),
    do: unwrap!(collect(output, input, request, pattern, options))

  @doc """
  Sends a universal Identity Request to all devices on the output, and returns the first reply.

  The identity is a map with the keys `:device`, `:manufacturer`, `:family`, `:model` and
  `:version`. If the reply leaves out the device ID, `:device` is 127. A reply that can't be decoded
  gives `{:error, {:bad_reply, bytes}}`. Not every device answers:

      iex> backend = Midiio.loopback()
      iex> input = Midiio.open_input!({:virtual, "Synth"}, backend: backend)
      iex> Midiio.Sysex.identify(Midiio.open_output!("Synth", backend: backend), input, 10)
      {:error, :timeout}
  """
  @spec identify(Midiio.output(), source, timeout) ::
          {:ok, identity} | {:error, Midiio.reason() | {:bad_reply, binary}}
  defdelegate identify(output, input, timeout), to: :midiio_sysex

  @doc "Like `identify/3`, but returns the identity or raises `Midiio.Error`."
  @spec identify!(Midiio.output(), source, timeout) :: identity
  def identify!(output, input, timeout), do: unwrap!(identify(output, input, timeout))

  @doc """
  Reads the SysEx messages from a file or a pipe of up to 1 GiB. The contents may be binary,
  hexadecimal text, or a Standard MIDI File.

      iex> File.write!("patch.syx", "F0 41 10 F7  # a patch")
      iex> Midiio.Sysex.read_file("patch.syx")
      {:ok, [<<0xF0, 0x41, 0x10, 0xF7>>]}

  It skips the following, and doesn't count them as damage:

    * a header before the first F0, if the header contains no F7;
    * zeros, Ctrl-Z, line ends and a repeated F7 between messages;
    * the real-time bytes F8 and FE, wherever they are.

  Text may be UTF-8 or UTF-16, in upper or lower case, with comments that start with `#` or `//`.
  Its words are separated by spaces, line ends, commas or semicolons. A word is one hex digit or an
  even number of them, and may have the prefix `0x` or `$`, or the suffix `h`.

  ## Damaged files

  A damaged file gives `{:error, {fault, offset}}`, and `salvage_file/1` reads what is intact. The
  offset is in bytes from the start of the file, and the fault says what is there:

    * `:bad_hex` - text that is not hexadecimal.
    * `:no_sysex` - data that has no F0 at all.
    * `:stray_byte` - a byte outside any SysEx.
    * `:bad_data_byte` - a status byte inside a SysEx.
    * `:unterminated_sysex` - the start of a SysEx that has no F7.
  """
  @spec read_file(Path.t()) :: {:ok, [binary]} | {:error, damage | File.posix() | :badarg}
  defdelegate read_file(path), to: :midiio_sysex

  @doc """
  Like `read_file/1`, but returns the messages or raises `Midiio.Error`.

      iex> Midiio.Sysex.read_file!("no such.syx")
      ** (Midiio.Error) no such.syx: no such file or directory
  """
  @spec read_file!(Path.t()) :: [binary]
  def read_file!(path), do: unwrap!(read_file(path), {:file, path})

  @doc """
  Reads a file that may be damaged. It returns the complete SysEx messages, and a list of the first
  1,000 faults, which `read_file/1` describes.

      iex> File.write!("cut.syx", <<0xF0, 1, 0xF7, 0xF0, 2>>)
      iex> Midiio.Sysex.salvage_file("cut.syx")
      {:ok, [<<0xF0, 1, 0xF7>>], [{:unterminated_sysex, 3}]}
  """
  @spec salvage_file(Path.t()) :: {:ok, [binary], [damage]} | {:error, File.posix() | :badarg}
  defdelegate salvage_file(path), to: :midiio_sysex

  @doc "Like `salvage_file/1`, but returns `{messages, faults}` or raises `Midiio.Error`."
  @spec salvage_file!(Path.t()) :: {[binary], [damage]}
  def salvage_file!(path), do: unwrap!(salvage_file(path), {:file, path})

  @doc """
  Writes SysEx messages to a binary file. If writing fails, an existing file is left unchanged.

      iex> Midiio.Sysex.write_file("bank.syx", [<<0xF0, 0x41, 0xF7>>, {:sysex, <<0x42>>}])
      :ok
      iex> File.read!("bank.syx")
      <<0xF0, 0x41, 0xF7, 0xF0, 0x42, 0xF7>>
  """
  @spec write_file(Path.t(), [Midiio.message()]) :: :ok | {:error, File.posix() | :badarg}
  defdelegate write_file(path, messages), to: :midiio_sysex

  @doc "Like `write_file/2`, but raises `Midiio.Error` on an error."
  @spec write_file!(Path.t(), [Midiio.message()]) :: :ok
  def write_file!(path, messages), do: unwrap!(write_file(path, messages), {:file, path})
end
