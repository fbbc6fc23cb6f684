defmodule Typespecs do
  # Reads the specs and types of compiled modules. Both languages store them in Erlang's abstract
  # format. A type comes with the module that its local names refer to.

  # Returns the type of a function's last argument, for each clause of its spec.
  def last_arguments(module, function) do
    {:ok, specs} = Code.Typespec.fetch_specs(module)

    for {^function, clauses} <- specs,
        {:type, _, :fun, [{:type, _, :product, [_ | _] = arguments}, _]} <- clauses,
        do: List.last(arguments)
  end

  # Returns the members of a union as `{module, type}`, with named types replaced by their
  # definitions. Types from outside midiio are left out, because each language has its own for
  # strings, paths and servers.
  def alternatives(module, {:type, _, :union, types}),
    do: Enum.flat_map(types, &alternatives(module, &1))

  def alternatives(module, {:ann_type, _, [_name, type]}), do: alternatives(module, type)

  def alternatives(module, {:user_type, _, name, []}) do
    {:ok, types} = Code.Typespec.fetch_types(module)
    [definition] = for {_kind, {^name, definition, []}} <- types, do: definition
    alternatives(module, definition)
  end

  def alternatives(_module, {:remote_type, line, [{:atom, _, owner}, {:atom, _, name}, _]}) do
    if owner in Application.spec(:midiio, :modules),
      do: alternatives(owner, {:user_type, line, name, []}),
      else: []
  end

  def alternatives(module, type), do: [{module, type}]

  # Returns the set of the atoms, integers and built-in types that a type is made of.
  def leaves(module, type) do
    for {owner, alternative} <- alternatives(module, type),
        leaf <- leaves_of_alternative(owner, alternative),
        into: MapSet.new(),
        do: leaf
  end

  defp leaves_of_alternative(module, {:type, _, name, parts}) when is_list(parts),
    do: [{:type, name} | Enum.flat_map(parts, &leaves(module, &1))]

  defp leaves_of_alternative(_module, {:type, _, name, :any}), do: [{:type, name}]
  defp leaves_of_alternative(_module, {:op, _, :-, {:integer, _, n}}), do: [{:integer, -n}]
  defp leaves_of_alternative(_module, {kind, _, value}), do: [{kind, value}]
end
