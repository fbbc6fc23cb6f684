defmodule Midiio.Ump do
  @moduledoc """
  Decodes and encodes Universal MIDI Packets (UMP), the format of MIDI 2.0, and converts between
  packets and MIDI 1.0 bytes.

  A packet is a binary of one to four big-endian 32-bit words. Send packets with
  `Midiio.send_ump/2`, and open an input with the option `:ump` to receive them:

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Synth"}, backend: backend, ump: :midi2)
      iex> Midiio.send!(Midiio.open_output!("Synth", backend: backend), {:note_on, 0, 60, 127})
      iex> receive do: ({:ump, packet} -> Midiio.Ump.decode!(packet))
      {:midi2, 0, {:note_on, 0, 60, 0xFFFF, 0, 0}}

  The functions here keep no state, so each call needs its whole input. To process packets as they
  arrive, use `Midiio.Ump.Assembler` and `Midiio.Ump.Translator`.

  ## Packets

  A group is `0..15`, and has 16 channels of its own.

    * `{:system, group, message}` and `{:midi1, group, message}` - a system message or a MIDI 1.0
      channel message, as a term of `Midiio.Message`.
    * `{:midi2, group, voice}` - a MIDI 2.0 channel message from the next list.
    * `{:sysex7, group, position, data}` and `{:sysex8, group, stream_id, position, data}` - one
      packet of a SysEx. The position is `:start`, `:continue` or `:end`, or `:complete` if it is
      the only one.
    * `{:raw, packet}` - a packet of any other type, or an invalid one. It encodes unchanged.

  ## MIDI 2.0 channel messages

  A value has 32 bits.

    * `{:note_on | :note_off, channel, note, velocity, attribute_type, attribute}` - the last three
      have 16, 8 and 16 bits. Use 0 for no attribute.
    * `{:poly_pressure | :per_note_pitch_bend, channel, note, value}`
    * `{:control_change, channel, controller, value}`
    * `{:channel_pressure | :pitch_bend, channel, value}`
    * `{:program_change, channel, program, bank}` - the bank has 14 bits, or is `:none`.
    * `{:registered_controller | :assignable_controller, channel, bank, index, value}` - these
      correspond to RPN and NRPN. The bank and the index are the halves of the parameter's number.
    * `{:relative_registered_controller | :relative_assignable_controller, channel, bank, index,
      change}` - the change is a signed 32-bit number.
    * `{:per_note_registered_controller | :per_note_assignable_controller, channel, note, index,
      value}`
    * `{:per_note_management, channel, note, detach, reset}` - the last two are booleans.
  """

  import Midiio.Error, only: [unwrap!: 1]
  import Midiio.Options, only: [to_map: 1]

  @typedoc "One of the decoded packets that the module's documentation lists."
  @type packet :: :midiio_ump.packet()

  @typedoc "One of the MIDI 2.0 channel messages that the module's documentation lists."
  @type voice :: :midiio_ump.voice()

  @type group :: 0..15
  @type protocol :: :midi1 | :midi2
  @type truncated :: {:truncated, offset :: non_neg_integer}

  @type options ::
          [
            group: group,
            protocol: protocol,
            sysex_framing: :standard | :inclusive,
            max_sysex: pos_integer,
            flush: boolean
          ]
          | :midiio_ump.options()

  @doc """
  Splits data into one binary for each packet. It is an error if the last packet is incomplete.

      iex> Midiio.Ump.split(<<0x10F80000::32, 0x20903C64::32>>)
      {:ok, [<<0x10F80000::32>>, <<0x20903C64::32>>]}
      iex> Midiio.Ump.split(<<0x10F80000::32, 0x20>>)
      {:error, {:truncated, 4}}
  """
  @spec split(iodata) :: {:ok, [binary]} | {:error, truncated}
  defdelegate split(packets), to: :midiio_ump

  @doc "Like `split/1`, but returns the packets or raises `Midiio.Error`."
  @spec split!(iodata) :: [binary]
  def split!(packets), do: unwrap!(split(packets))

  @doc """
  Decodes exactly one packet.

  Too few bytes give `{:error, {:truncated, offset}}`, and too many give
  `{:error, {:wrong_length, expected}}`.

      iex> Midiio.Ump.decode(<<0x20903C64::32>>)
      {:ok, {:midi1, 0, {:note_on, 0, 60, 100}}}
  """
  @spec decode(iodata) :: {:ok, packet} | {:error, truncated | {:wrong_length, pos_integer}}
  defdelegate decode(packet), to: :midiio_ump

  @doc "Like `decode/1`, but returns the term or raises `Midiio.Error`."
  @spec decode!(iodata) :: packet
  def decode!(packet), do: unwrap!(decode(packet))

  @doc """
  Encodes a term as one packet. It raises `ArgumentError` if a field is out of range.

      iex> Midiio.Ump.encode({:midi2, 0, {:note_on, 0, 60, 0xFFFF, 0, 0}})
      <<0x40903C00::32, 0xFFFF0000::32>>
  """
  @spec encode(packet) :: binary
  defdelegate encode(packet), to: :midiio_ump

  @doc """
  Converts a MIDI 1.0 byte stream to packets. It returns the packets as one binary, and a list of
  drops for whatever could not be converted.

      iex> Midiio.Ump.from_bytes(<<0x90, 60, 100>>, group: 1)
      {<<0x21903C64::32>>, []}

  ## Options

    * `:group` - the group of the packets. Defaults to 0.
    * `:protocol` - `:midi2` translates channel messages to MIDI 2.0. Defaults to `:midi1`.
    * `:sysex_framing` - `:inclusive` keeps the F0 and F7 in the packets. Defaults to `:standard`.
    * `:max_sysex` - the size in bytes above which a SysEx is dropped. Defaults to 16 MiB.
    * `:flush` - whether to convert a final data entry that has no LSB. Defaults to `false`.

  A data entry is the control change that sets the value of an RPN or NRPN. With `protocol: :midi2`,
  it waits for its least significant byte (LSB). If the input ends first, the entry is reported as
  an `:incomplete` drop, unless you pass `flush: true`.
  """
  @spec from_bytes(iodata, options) :: {binary, [Midiio.drop()]}
  def from_bytes(bytes, options \\ []), do: :midiio_ump.from_bytes(bytes, to_map(options))

  @doc """
  Converts packets of either protocol to MIDI 1.0. It returns a list of whole messages, and a list
  of drops for whatever could not be converted.

  It accepts the options of `from_bytes/2`. It converts the packets of all groups, unless `:group`
  selects one.

      iex> Midiio.Ump.to_bytes(<<0x21903C64::32, 0x22903E64::32>>, group: 1)
      {[<<0x90, 60, 100>>], [{:dropped, :other_group, 1}]}
  """
  @spec to_bytes(iodata, options) :: {[binary], [Midiio.drop()]}
  def to_bytes(packets, options \\ []), do: :midiio_ump.to_bytes(packets, to_map(options))

  @doc """
  Splits a payload of 8-bit bytes into SysEx8 packets, and returns them as one binary.

      iex> Midiio.Ump.decode!(Midiio.Ump.sysex8(0, 7, <<200, 201>>))
      {:sysex8, 0, 7, :complete, <<200, 201>>}
  """
  @spec sysex8(group, byte, iodata) :: binary
  defdelegate sysex8(group, stream_id, payload), to: :midiio_ump
end
