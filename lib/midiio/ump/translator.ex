defmodule Midiio.Ump.Translator do
  @moduledoc """
  Translates channel voice packets to the MIDI 1.0 or 2.0 protocol. It changes in place.

      iex> Midiio.Ump.Translator.feed(<<0x20903C40::32>>, Midiio.Ump.Translator.new(:midi2))
      {<<0x40903C00::32, 0x80000000::32>>, []}
  """

  @type t :: :midiio_ump_translator.translator()

  @doc "Makes a translator to this protocol."
  @spec new(:midi1 | :midi2) :: t
  defdelegate new(to), to: :midiio_ump_translator

  @doc "Takes whole packets."
  @spec feed(iodata, t) :: {binary, [:midiio.drop()]}
  defdelegate feed(packets, translator), to: :midiio_ump_translator

  @doc "The data entries that still wait for their low half."
  @spec flush(t) :: binary
  defdelegate flush(translator), to: :midiio_ump_translator

  @doc "Forgets all state, and reports what was held."
  @spec reset(t) :: [:midiio.drop()]
  defdelegate reset(translator), to: :midiio_ump_translator
end
