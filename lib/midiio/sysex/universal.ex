defmodule Midiio.Sysex.Universal do
  @moduledoc """
  Converts the common universal SysEx messages between bytes and terms.

  To receive these terms from an input, give this module as its option `:sysex`:

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Deck"}, backend: backend, sysex: Midiio.Sysex.Universal)
      iex> out = Midiio.open_output!("Deck", backend: backend)
      iex> Midiio.send!(out, Midiio.Sysex.Universal.encode({:mmc, 127, :play}))
      iex> receive do: ({:midi_sysex, _input, term} -> term)
      {:mmc, 127, :play}

  ## Messages

  In each term the device is `0..127`, and 127 addresses all devices.

    * `{:identity_request, device}` - asks a device to identify itself.
    * `{:identity_reply, device, identity}` - the answer. The identity is a map with the keys
      `:manufacturer` (a binary of one or three bytes), `:family`, `:model` and `:version`.
    * `{:general_midi, device, mode}` - switches General MIDI `:on`, `:off` or to `:level2`.
    * `{:master_volume, device, volume}` - sets the volume, which is `0..16383`.
    * `{:mmc, device, command}` - a MIDI Machine Control command: `:stop`, `:play`,
      `:deferred_play`, `:fast_forward`, `:rewind`, `:record_strobe`, `:record_exit`,
      `:record_pause`, `:pause`, `:eject`, `:chase`, `:command_error_reset` or `:reset`.
    * `{:mtc_full_frame, device, rate, hours, minutes, seconds, frames}` - a MIDI Time Code
      position. The rate is `:fps24`, `:fps25`, `:fps30_drop` or `:fps30`.
  """

  @behaviour :midiio_sysex

  @typedoc "One of the messages that the module's documentation lists."
  @type t :: :midiio_sysex_universal.message()

  @doc """
  Decodes a whole SysEx, including its F0 and F7. It returns `:nomatch` for any SysEx that this
  module doesn't know.

      iex> Midiio.Sysex.Universal.decode(<<0xF0, 0x7F, 0x7F, 0x06, 0x01, 0xF7>>)
      {:ok, {:mmc, 127, :stop}}
      iex> Midiio.Sysex.Universal.decode(<<0xF0, 0x41, 0xF7>>)
      :nomatch
  """
  @impl true
  @spec decode(binary) :: {:ok, t} | :nomatch
  defdelegate decode(bytes), to: :midiio_sysex_universal

  @doc """
  Encodes a term as a whole SysEx. It raises `ArgumentError` if a field is out of range.

      iex> Midiio.Sysex.Universal.encode({:general_midi, 127, :on})
      <<0xF0, 0x7E, 0x7F, 0x09, 0x01, 0xF7>>
  """
  @impl true
  @spec encode(t) :: binary
  defdelegate encode(message), to: :midiio_sysex_universal
end
