defmodule Midiio.Message do
  use Midiio.Help, :midiio_message

  @moduledoc """
  #{help()}

      iex> Midiio.Message.encode({:note_on, 0, 60, 100})
      <<0x90, 60, 100>>
      iex> Midiio.Message.decode(<<0x90, 60>>)
      {:error, {:wrong_length, 3}}
  """

  @type t :: :midiio_message.message()

  @doc help(:decode)
  @spec decode(iodata) :: {:ok, t} | {:error, :midiio_message.reason()}
  defdelegate decode(bytes), to: :midiio_message

  @doc raising(:decode)
  @spec decode!(iodata) :: t
  def decode!(bytes), do: Midiio.Error.unwrap!(decode(bytes))

  @doc help(:encode)
  @spec encode(t) :: binary
  defdelegate encode(message), to: :midiio_message
end
