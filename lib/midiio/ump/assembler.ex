defmodule Midiio.Ump.Assembler do
  @moduledoc """
  Joins SysEx7 and SysEx8 packets from streams that interleave. It changes in place.

      iex> packets = Midiio.Ump.sysex8(0, 7, "more than one packet")
      iex> Midiio.Ump.Assembler.feed(packets, Midiio.Ump.Assembler.new())
      [{:sysex8, 0, 7, "more than one packet"}]
  """

  @type t :: :midiio_ump_assembler.assembler()

  @doc "The options are `:max_streams`, `:max_sysex` and `:sysex_framing`."
  @spec new(Midiio.options()) :: t
  def new(options \\ []), do: :midiio_ump_assembler.new(Midiio.Options.to_map(options))

  @doc "Takes whole packets."
  @spec feed(iodata, t) :: [:midiio_ump_assembler.item()]
  defdelegate feed(packets, assembler), to: :midiio_ump_assembler

  @doc "Forgets the open streams, and reports them."
  @spec reset(t) :: [:midiio.drop()]
  defdelegate reset(assembler), to: :midiio_ump_assembler
end
