# Checks that Erlang and Elixir offer the same functions and options. The options are read from the
# specs of both, so a new module, function or option is covered as soon as it is written.
defmodule ParityTest do
  use ExUnit.Case, async: true

  # The public Erlang modules are those at the top of src/. `midiio_ump_assembler` is
  # `Midiio.Ump.Assembler` in Elixir.
  @counterparts (for path <- Path.wildcard("src/*.erl"), name = Path.basename(path, ".erl") do
                   parts = name |> String.split("_") |> Enum.map(&Macro.camelize/1)
                   {String.to_atom(name), Module.concat(parts)}
                 end)

  @only_in_elixir %{Midiio => [loopback: 0, stream: 1, stream: 2]}

  test "both languages have the same modules" do
    assert Enum.sort(Keyword.values(@counterparts) ++ [Midiio.Error, Midiio.Inspect]) ==
             Enum.sort(Examples.public_modules())
  end

  test "the options are found in the specs" do
    assert %{sysex_rate: rate} = erlang_options(:midiio, {:open_output, 2})
    assert rate == MapSet.new([{:atom, :auto}, {:atom, :infinity}, {:type, :pos_integer}])
  end

  for {erlang, elixir} <- @counterparts do
    describe inspect(elixir) do
      test "has the functions of #{erlang}" do
        functions =
          unquote(elixir).__info__(:functions) -- (@only_in_elixir[unquote(elixir)] || [])

        plain = for {name, _} = function <- functions, plain_name(name) == name, do: function
        assert Enum.sort(plain) == Enum.sort(public_functions(unquote(erlang)))
      end

      test "has the options of #{erlang}, with the same values" do
        assert_same_options(unquote(erlang), unquote(elixir))
      end

      test "documents the options of #{erlang}" do
        text = Enum.map_join(Examples.function_docs(unquote(elixir)), &elem(&1, 2))

        for function <- public_functions(unquote(erlang)),
            {key, _} <- erlang_options(unquote(erlang), function),
            do: assert(String.contains?(text, "`#{inspect(key)}`"), "#{key} is not documented")
      end
    end
  end

  defp public_functions(erlang) do
    generated = [module_info: 0, module_info: 1, behaviour_info: 1]
    erlang.module_info(:exports) -- (generated ++ :gen_server.behaviour_info(:callbacks))
  end

  defp plain_name(name), do: name |> to_string() |> String.trim_trailing("!") |> String.to_atom()

  defp assert_same_options(erlang, elixir) do
    for {name, arity} <- elixir.__info__(:functions),
        expected = accepted_options(erlang, {plain_name(name), arity}),
        expected != %{} do
      function = Exception.format_mfa(elixir, name, arity)
      actual = elixir_options(elixir, {name, arity})

      for key <- Map.keys(Map.merge(expected, actual)),
          do: assert({function, key, actual[key]} == {function, key, expected[key]})
    end
  end

  # The spec of a supervised port leaves the options of its direction open.
  defp accepted_options(:midiio_port, {name, 1} = function)
       when name in [:child_spec, :start_link] do
    erlang_options(:midiio_port, function)
    |> Map.merge(erlang_options(:midiio, {:open_input, 2}))
    |> Map.merge(erlang_options(:midiio, {:open_output, 2}))
  end

  # The spec of `setopts/2` has all the options of an input, but only some of them can be changed.
  defp accepted_options(:midiio, {:setopts, 2} = function) do
    changeable =
      for {key, value} <- :midiio_options.check(:input, %{}), changeable?(key, value), do: key

    Map.take(erlang_options(:midiio, function), changeable)
  end

  defp accepted_options(erlang, function), do: erlang_options(erlang, function)

  defp changeable?(key, value) do
    is_map(:midiio_options.check(:setopts, %{key => value}))
  rescue
    ArgumentError -> false
  end

  # These two return a map from each option to what its values are made of.

  defp erlang_options(module, function) do
    for argument <- Typespecs.last_arguments(module, function),
        options?(argument),
        {owner, {:type, _, :map, fields}} <- Typespecs.alternatives(module, argument),
        {:type, _, _, [{:atom, _, key}, value]} <- fields,
        into: %{},
        do: {key, Typespecs.leaves(owner, value)}
  end

  defp elixir_options(module, function) do
    for argument <- Typespecs.last_arguments(module, function),
        {owner, {:type, _, list, [item]}} when list in [:list, :nonempty_list] <-
          Typespecs.alternatives(module, argument),
        {owner, {:type, _, :tuple, [{:atom, _, key}, value]}} <-
          Typespecs.alternatives(owner, item),
        into: %{},
        do: {key, Typespecs.leaves(owner, value)}
  end

  # Songs and listed ports are maps too, so the name of the type has to tell.
  defp options?({:user_type, _, name, []}), do: to_string(name) =~ ~r/(options|spec)$/
  defp options?(type), do: match?({:type, _, :map, _}, type)
end
