defmodule Midiio.Ump.Assembler do
  use Midiio.Help, :midiio_ump_assembler

  @moduledoc """
  #{help()}

      iex> packets = Midiio.Ump.sysex8(0, 7, "more than one packet")
      iex> Midiio.Ump.Assembler.feed(packets, Midiio.Ump.Assembler.new())
      [{:sysex8, 0, 7, "more than one packet"}]
  """

  @type t :: :midiio_ump_assembler.assembler()

  @doc help(:new)
  @spec new(
          [
            max_streams: pos_integer,
            max_sysex: pos_integer,
            sysex_framing: :standard | :inclusive
          ]
          | map
        ) :: t
  def new(options \\ []), do: :midiio_ump_assembler.new(Midiio.Options.to_map(options))

  @doc help(:feed)
  @spec feed(iodata, t) :: [:midiio_ump_assembler.item()]
  defdelegate feed(packets, assembler), to: :midiio_ump_assembler

  @doc help(:reset)
  @spec reset(t) :: [:midiio.drop()]
  defdelegate reset(assembler), to: :midiio_ump_assembler
end
