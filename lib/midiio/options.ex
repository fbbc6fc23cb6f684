defmodule Midiio.Options do
  @moduledoc false

  # The first of a repeated key counts, as in `Keyword.get/2`. The Erlang side checks the rest.
  @spec to_map(keyword | map) :: map
  def to_map(%{} = options), do: options

  def to_map(options) do
    Keyword.keyword?(options) ||
      raise ArgumentError, "options are a keyword list, not #{inspect(options)}"

    options |> Enum.reverse() |> Map.new()
  end
end
