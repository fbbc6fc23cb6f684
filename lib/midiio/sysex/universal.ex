defmodule Midiio.Sysex.Universal do
  @moduledoc """
  The universal SysEx messages that most devices know. Device 127 means all devices.

      iex> Midiio.Sysex.Universal.encode({:general_midi, 127, :on})
      <<0xF0, 0x7E, 0x7F, 0x09, 0x01, 0xF7>>
  """

  @behaviour :midiio_sysex

  @impl true
  @spec decode(binary) :: {:ok, :midiio_sysex_universal.message()} | :nomatch
  defdelegate decode(bytes), to: :midiio_sysex_universal

  @impl true
  @spec encode(:midiio_sysex_universal.message()) :: binary
  defdelegate encode(message), to: :midiio_sysex_universal
end
