defmodule Midiio.Ump do
  use Midiio.Help, :midiio_ump

  @moduledoc """
  #{help()}

      iex> {packet, []} = Midiio.Ump.from_bytes(<<0x90, 60, 127>>, protocol: :midi2)
      iex> Midiio.Ump.decode!(packet)
      {:midi2, 0, {:note_on, 0, 60, 0xFFFF, 0, 0}}
      iex> Midiio.Ump.to_bytes(packet)
      {[<<0x90, 60, 127>>], []}
  """

  import Midiio.Error, only: [unwrap!: 1]
  import Midiio.Options, only: [to_map: 1]

  @type options ::
          [
            group: 0..15,
            protocol: :midi1 | :midi2,
            sysex_framing: :standard | :inclusive,
            max_sysex: pos_integer,
            flush: boolean
          ]
          | :midiio_ump.options()

  @doc help(:split)
  @spec split(iodata) :: {:ok, [binary]} | {:error, term}
  defdelegate split(packets), to: :midiio_ump

  @doc raising(:split)
  @spec split!(iodata) :: [binary]
  def split!(packets), do: unwrap!(split(packets))

  @doc help(:decode)
  @spec decode(iodata) :: {:ok, :midiio_ump.packet()} | {:error, term}
  defdelegate decode(packet), to: :midiio_ump

  @doc raising(:decode)
  @spec decode!(iodata) :: :midiio_ump.packet()
  def decode!(packet), do: unwrap!(decode(packet))

  @doc help(:encode)
  @spec encode(:midiio_ump.packet()) :: binary
  defdelegate encode(packet), to: :midiio_ump

  @doc help(:from_bytes)
  @spec from_bytes(iodata, options) :: {binary, [:midiio.drop()]}
  def from_bytes(bytes, options \\ []), do: :midiio_ump.from_bytes(bytes, to_map(options))

  @doc help(:to_bytes)
  @spec to_bytes(iodata, options) :: {[binary], [:midiio.drop()]}
  def to_bytes(packets, options \\ []), do: :midiio_ump.to_bytes(packets, to_map(options))

  @doc help(:sysex8)
  @spec sysex8(:midiio_ump.group(), byte, iodata) :: binary
  defdelegate sysex8(group, stream_id, payload), to: :midiio_ump
end
