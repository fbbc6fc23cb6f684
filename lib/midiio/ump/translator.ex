defmodule Midiio.Ump.Translator do
  use Midiio.Help, :midiio_ump_translator

  @moduledoc """
  #{help()}

      iex> Midiio.Ump.Translator.feed(<<0x20903C40::32>>, Midiio.Ump.Translator.new(:midi2))
      {<<0x40903C00::32, 0x80000000::32>>, []}
  """

  @type t :: :midiio_ump_translator.translator()

  @doc help(:new)
  @spec new(:midi1 | :midi2) :: t
  defdelegate new(to), to: :midiio_ump_translator

  @doc help(:feed)
  @spec feed(iodata, t) :: {binary, [:midiio.drop()]}
  defdelegate feed(packets, translator), to: :midiio_ump_translator

  @doc help(:flush)
  @spec flush(t) :: binary
  defdelegate flush(translator), to: :midiio_ump_translator

  @doc help(:reset)
  @spec reset(t) :: [:midiio.drop()]
  defdelegate reset(translator), to: :midiio_ump_translator
end
