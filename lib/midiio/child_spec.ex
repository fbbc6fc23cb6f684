defmodule Midiio.ChildSpec do
  @moduledoc false
  # Builds the child specifications of the player, the clock and the recorder.

  # A supervisor refuses two children with one id, and two children may have the same options. So
  # one without a name gets a unique id. The first that a process lists keeps the Erlang module as
  # its id, because programs use that id to find their only player, clock or recorder.
  @spec new(module, keyword | map) :: Supervisor.child_spec()
  def new(erlang_module, options) do
    options = Midiio.Options.to_map(options)
    spec = erlang_module.child_spec(options)
    if Map.has_key?(options, :name), do: spec, else: %{spec | id: next_id(erlang_module)}
  end

  defp next_id(erlang_module) do
    case Process.put({__MODULE__, erlang_module}, :used) do
      nil -> erlang_module
      :used -> {erlang_module, System.unique_integer([:positive])}
    end
  end
end
