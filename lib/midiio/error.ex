defmodule Midiio.Error do
  @moduledoc """
  Raised by the functions that end in `!`. `reason` is what the plain function would return.

      iex> Midiio.open_output!("Synth", backend: Midiio.loopback())
      ** (Midiio.Error) no such port, and there are no others
  """

  defexception [:reason]

  @type t :: %__MODULE__{reason: term}

  @impl true
  @spec message(t) :: String.t()
  def message(%__MODULE__{reason: reason}), do: Midiio.format_error(reason)

  @doc false
  @spec unwrap!(:ok | {:ok, term} | {:ok, term, term} | {:error, term}) :: term
  def unwrap!(:ok), do: :ok
  def unwrap!({:ok, value}), do: value
  def unwrap!({:ok, value, time}), do: {value, time}
  def unwrap!({:error, reason}), do: raise(__MODULE__, reason: reason)
end
