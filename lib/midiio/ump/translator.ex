defmodule Midiio.Ump.Translator do
  @moduledoc """
  Translates Universal MIDI Packets between the MIDI 1.0 and MIDI 2.0 protocols.

  Only channel voice packets are translated, and all others pass unchanged. A translator is a
  mutable handle, so `feed/2` returns no new state. It remembers the bank select and the selected
  RPN or NRPN of each group and channel.

      iex> translator = Midiio.Ump.Translator.new(:midi2)
      iex> note = Midiio.Ump.encode({:midi1, 0, {:note_on, 0, 60, 64}})
      iex> {packet, []} = Midiio.Ump.Translator.feed(note, translator)
      iex> Midiio.Ump.decode!(packet)
      {:midi2, 0, {:note_on, 0, 60, 0x8000, 0, 0}}
  """

  @typedoc "The handle from `new/1`."
  @type t :: :midiio_ump_translator.translator()

  @doc """
  Creates a translator whose output is in the given protocol.

      iex> translator = Midiio.Ump.Translator.new(:midi1)
      iex> Midiio.Ump.Translator.feed(<<0x40903C00::32, 0x80000000::32>>, translator)
      {<<0x20903C40::32>>, []}
  """
  @spec new(Midiio.Ump.protocol()) :: t
  defdelegate new(to), to: :midiio_ump_translator

  @doc """
  Translates whole packets. It returns the translated packets as one binary, and a list of drops.

  If the last packet is truncated, the call raises `ArgumentError` and consumes none of the packets.

      iex> bend = Midiio.Ump.encode({:midi2, 0, {:per_note_pitch_bend, 0, 60, 0}})
      iex> Midiio.Ump.Translator.feed(bend, Midiio.Ump.Translator.new(:midi1))
      {<<>>, [{:dropped, :untranslatable, 1}]}
  """
  @spec feed(iodata, t) :: {binary, [Midiio.drop()]}
  defdelegate feed(packets, translator), to: :midiio_ump_translator

  @doc """
  Returns the packets for any data entries that are still waiting for their least significant byte.
  Many devices never send that byte, so call this after a short silence.

      iex> translator = Midiio.Ump.Translator.new(:midi2)
      iex> {rpn, []} = Midiio.Ump.from_bytes(<<0xB0, 101, 0, 100, 0, 6, 64>>)
      iex> {<<>>, []} = Midiio.Ump.Translator.feed(rpn, translator)
      iex> Midiio.Ump.decode!(Midiio.Ump.Translator.flush(translator))
      {:midi2, 0, {:registered_controller, 0, 0, 0, 0x80000000}}
  """
  @spec flush(t) :: binary
  defdelegate flush(translator), to: :midiio_ump_translator

  @doc """
  Clears all state, and returns drops for the messages that were being held back.

      iex> translator = Midiio.Ump.Translator.new(:midi2)
      iex> {rpn, []} = Midiio.Ump.from_bytes(<<0xB0, 101, 0, 100, 0, 6, 64>>)
      iex> {<<>>, []} = Midiio.Ump.Translator.feed(rpn, translator)
      iex> Midiio.Ump.Translator.reset(translator)
      [{:dropped, :incomplete, 1}]
  """
  @spec reset(t) :: [Midiio.drop()]
  defdelegate reset(translator), to: :midiio_ump_translator
end
