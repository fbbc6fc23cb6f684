defmodule Midiio.Message do
  @moduledoc """
  MIDI 1.0 messages as terms. Channels are 0..15.

      iex> Midiio.Message.encode({:note_on, 0, 60, 100})
      <<0x90, 60, 100>>
      iex> Midiio.Message.decode(<<0x90, 60>>)
      {:error, {:wrong_length, 3}}
  """

  @type t :: :midiio_message.message()

  @doc "Reads exactly one complete message."
  @spec decode(iodata) :: {:ok, t} | {:error, :midiio_message.reason()}
  defdelegate decode(bytes), to: :midiio_message

  @doc "As `decode/1`, but raises."
  @spec decode!(iodata) :: t
  def decode!(bytes), do: Midiio.Error.unwrap!(decode(bytes))

  @doc "Raises `ArgumentError` for a field that is out of its range."
  @spec encode(t) :: binary
  defdelegate encode(message), to: :midiio_message
end
