defmodule Midiio.Error do
  @moduledoc """
  Raised by the functions that end in `!`. `reason` is what the plain function would return.

      iex> Midiio.open_output!("Synth", backend: Midiio.loopback())
      ** (Midiio.Error) no such port, and there are no others in that direction
  """

  defexception [:reason, :message]

  @type t :: %__MODULE__{reason: term, message: String.t() | nil}

  @impl true
  @spec message(t) :: String.t()
  def message(%__MODULE__{} = error), do: error.message || Midiio.format_error(error.reason)

  @doc false
  @spec unwrap!(:ok | {:ok, term} | {:ok, term, term} | {:error, term}) :: term
  def unwrap!(:ok), do: :ok
  def unwrap!({:ok, value}), do: value
  def unwrap!({:ok, value, time}), do: {value, time}
  def unwrap!({:error, reason}), do: raise(__MODULE__, reason: reason)

  @doc false
  @spec unwrap!(:ok | {:ok, term} | {:ok, term, term} | {:error, term}, about :: term) :: term
  def unwrap!({:error, reason}, about),
    do: raise(__MODULE__, reason: reason, message: Midiio.format_error(reason, about))

  def unwrap!(result, _about), do: unwrap!(result)
end
