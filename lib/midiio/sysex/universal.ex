defmodule Midiio.Sysex.Universal do
  use Midiio.Help, :midiio_sysex_universal

  @moduledoc """
  #{help()}

      iex> Midiio.Sysex.Universal.encode({:general_midi, 127, :on})
      <<0xF0, 0x7E, 0x7F, 0x09, 0x01, 0xF7>>
  """

  @behaviour :midiio_sysex

  @doc help(:decode)
  @impl true
  @spec decode(binary) :: {:ok, :midiio_sysex_universal.message()} | :nomatch
  defdelegate decode(bytes), to: :midiio_sysex_universal

  @doc help(:encode)
  @impl true
  @spec encode(:midiio_sysex_universal.message()) :: binary
  defdelegate encode(message), to: :midiio_sysex_universal
end
