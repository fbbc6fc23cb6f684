defmodule Midiio.Error do
  @moduledoc """
  The exception that the functions ending in `!` raise. Its `reason` is the reason that the plain
  function would return in `{:error, reason}`.

      iex> Midiio.open_output!("Synth", backend: Midiio.loopback())
      ** (Midiio.Error) no such port, and there are no others in that direction
  """

  defexception [:reason, :message]

  @type t :: %__MODULE__{reason: term, message: String.t() | nil}

  @impl true
  @spec message(t) :: String.t()
  def message(%__MODULE__{} = error), do: error.message || Midiio.format_error(error.reason)

  # Implements the functions that end in `!`.
  @doc false
  @spec unwrap!(:ok | {:ok, term} | {:ok, term, term} | {:error, term}) :: term
  def unwrap!(:ok), do: :ok
  def unwrap!({:ok, value}), do: value
  def unwrap!({:ok, value, time}), do: {value, time}
  def unwrap!({:error, reason}), do: raise(__MODULE__, reason: reason)

  # The subject is the port, target or file of the call, which makes the message more specific.
  @doc false
  @spec unwrap!(:ok | {:ok, term} | {:ok, term, term} | {:error, term}, subject :: term) :: term
  def unwrap!({:error, reason}, subject),
    do: raise(__MODULE__, reason: reason, message: Midiio.format_error(reason, subject))

  def unwrap!(result, _subject), do: unwrap!(result)
end
