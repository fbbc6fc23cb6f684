defmodule Midiio.Ump.Assembler do
  @moduledoc """
  Reassembles SysEx7 and SysEx8 messages from Universal MIDI Packets.

  Packets of different groups and streams may be interleaved. A message is returned only when it is
  complete. An assembler is a mutable handle, so `feed/2` returns no new state. It is freed when
  nothing refers to it any more.

      iex> [first, last] = Midiio.Ump.split!(Midiio.Ump.sysex8(0, 7, "more than one packet"))
      iex> assembler = Midiio.Ump.Assembler.new()
      iex> Midiio.Ump.Assembler.feed(first, assembler)
      []
      iex> Midiio.Ump.Assembler.feed(last, assembler)
      [{:sysex8, 0, 7, "more than one packet"}]
  """

  @typedoc "The handle from `new/1`."
  @type t :: :midiio_ump_assembler.assembler()

  @typedoc "A whole SysEx, another packet or a drop. See `feed/2`."
  @type item :: :midiio_ump_assembler.item()

  @type options ::
          [
            max_streams: pos_integer,
            max_sysex: pos_integer,
            sysex_framing: :standard | :inclusive
          ]
          | %{
              optional(:max_streams) => pos_integer,
              optional(:max_sysex) => pos_integer,
              optional(:sysex_framing) => :standard | :inclusive
            }

  @doc """
  Creates an assembler.

      iex> assembler = Midiio.Ump.Assembler.new(max_sysex: 8)
      iex> Midiio.Ump.Assembler.feed(Midiio.Ump.sysex8(0, 7, "more than 8 bytes"), assembler)
      [{:dropped, :sysex_too_large, 1}]

  ## Options

    * `:max_streams` - how many messages may be unfinished at once. When there are more, the one
      that has waited longest for a packet is dropped. Defaults to 32.
    * `:max_sysex`, `:sysex_framing` - as in `Midiio.Ump.from_bytes/2`.
  """
  @spec new(options) :: t
  def new(options \\ []), do: :midiio_ump_assembler.new(Midiio.Options.to_map(options))

  @doc """
  Takes whole packets, and returns a list of the items that they complete.

  An item is `{:sysex7, group, payload}`, `{:sysex8, group, stream_id, payload}`, a packet of
  another type as it came, or `{:dropped, why, count}`. A SysEx7 payload has no F0 and F7. If the
  last packet is truncated, the call raises `ArgumentError` and consumes none of the packets.

      iex> {packets, []} = Midiio.Ump.from_bytes(<<0xF0, 0x41, 0xF7, 0xF8>>)
      iex> Midiio.Ump.Assembler.feed(packets, Midiio.Ump.Assembler.new())
      [{:sysex7, 0, <<0x41>>}, <<0x10F80000::32>>]
  """
  @spec feed(iodata, t) :: [item]
  defdelegate feed(packets, assembler), to: :midiio_ump_assembler

  @doc """
  Discards all unfinished messages, and returns them as drops.

      iex> assembler = Midiio.Ump.Assembler.new()
      iex> Midiio.Ump.Assembler.feed(Midiio.Ump.encode({:sysex7, 0, :start, <<0x41>>}), assembler)
      iex> Midiio.Ump.Assembler.reset(assembler)
      [{:dropped, :sysex_aborted, 1}]
  """
  @spec reset(t) :: [Midiio.drop()]
  defdelegate reset(assembler), to: :midiio_ump_assembler
end
