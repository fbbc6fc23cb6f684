defmodule Midiio.Options do
  @moduledoc false
  # Converts Elixir's keyword options to the maps that the Erlang modules take and validate.

  # If a key is repeated, its first value wins, as in `Keyword.get/2`.
  @spec to_map(keyword | map) :: map
  def to_map(%{} = options), do: options

  def to_map(options) do
    Keyword.keyword?(options) ||
      raise ArgumentError,
            "options are a keyword list, not #{inspect(:midiio_redaction.term(options))}"

    options |> Enum.reverse() |> Map.new()
  end
end
