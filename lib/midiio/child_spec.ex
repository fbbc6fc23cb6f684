defmodule Midiio.ChildSpec do
  @moduledoc false
  # Builds the child specifications of the player, the clock and the recorder.

  # A supervisor refuses two children with one id. A name is unique already, and a child without one
  # gets a number, because two children may have the same options.
  @spec new(module, keyword | map) :: Supervisor.child_spec()
  def new(erlang_module, options) do
    options = Midiio.Options.to_map(options)
    spec = erlang_module.child_spec(options)

    if Map.has_key?(options, :name),
      do: spec,
      else: %{spec | id: {erlang_module, System.unique_integer([:positive])}}
  end
end
