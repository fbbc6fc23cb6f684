defmodule Midiio.Ump do
  @moduledoc """
  Universal MIDI Packets, as binaries of big-endian 32-bit words.

      iex> {packet, []} = Midiio.Ump.from_bytes(<<0x90, 60, 127>>, protocol: :midi2)
      iex> Midiio.Ump.decode!(packet)
      {:midi2, 0, {:note_on, 0, 60, 0xFFFF, 0, 0}}
      iex> Midiio.Ump.to_bytes(packet)
      {[<<0x90, 60, 127>>], []}
  """

  import Midiio.Error, only: [unwrap!: 1]
  import Midiio.Options, only: [to_map: 1]

  @doc "One binary for each packet."
  @spec split(iodata) :: {:ok, [binary]} | {:error, term}
  defdelegate split(packets), to: :midiio_ump

  @doc "As `split/1`, but raises."
  @spec split!(iodata) :: [binary]
  def split!(packets), do: unwrap!(split(packets))

  @doc "Reads exactly one packet."
  @spec decode(iodata) :: {:ok, :midiio_ump.packet()} | {:error, term}
  defdelegate decode(packet), to: :midiio_ump

  @doc "As `decode/1`, but raises."
  @spec decode!(iodata) :: :midiio_ump.packet()
  def decode!(packet), do: unwrap!(decode(packet))

  @doc "Raises `ArgumentError` for a field that is out of its range."
  @spec encode(:midiio_ump.packet()) :: binary
  defdelegate encode(packet), to: :midiio_ump

  @doc "A MIDI 1.0 byte stream as packets."
  @spec from_bytes(iodata, Midiio.options()) :: {binary, [:midiio.drop()]}
  def from_bytes(bytes, options \\ []), do: :midiio_ump.from_bytes(bytes, to_map(options))

  @doc "Packets of either protocol as whole MIDI 1.0 messages."
  @spec to_bytes(iodata, Midiio.options()) :: {[binary], [:midiio.drop()]}
  def to_bytes(packets, options \\ []), do: :midiio_ump.to_bytes(packets, to_map(options))

  @doc "A payload of 8-bit bytes as SysEx8 packets."
  @spec sysex8(:midiio_ump.group(), byte, iodata) :: binary
  defdelegate sysex8(group, stream_id, payload), to: :midiio_ump
end
