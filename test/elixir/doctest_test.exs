# Runs the examples in the documentation of the Elixir modules, and checks that none is missing.
#
# The doctests of a module may rely on the fenced code blocks in its `@moduledoc`. A block that
# defines modules is compiled once, and any other block is run before each doctest.
for module <- Examples.public_modules() do
  {definitions, fixtures} =
    Examples.module_doc(module)
    |> Examples.code_blocks("elixir")
    |> Enum.split_with(&String.starts_with?(&1, "defmodule"))

  Enum.each(definitions, &Code.compile_string(&1, "the documentation of #{inspect(module)}"))

  # These tests are not `async`, because the examples register names and write files.
  defmodule Module.concat(module, Doctest) do
    use ExUnit.Case

    @moduletag :capture_log
    @moduletag :tmp_dir
    @fixtures fixtures

    setup %{tmp_dir: dir} do
      {test, root} = {self(), File.cwd!()}

      on_exit(fn ->
        File.cd!(root)
        Examples.await_named_descendants(test)
      end)

      File.cd!(dir)
      Enum.each(@fixtures, &Code.eval_string/1)
    end

    doctest module
  end
end

defmodule DocumentationTest do
  use ExUnit.Case, async: true

  defp function_docs do
    for module <- Examples.public_modules(),
        {name, arity, text} <- Examples.function_docs(module),
        do: {Exception.format_mfa(module, name, arity), text}
  end

  test "each module has an example" do
    assert Midiio.Port in Examples.public_modules()
    assert Enum.reject(Examples.public_modules(), &(Examples.module_doc(&1) =~ "iex>")) == []
  end

  test "each function has an example, or is a `!` variant that names its plain form" do
    assert length(function_docs()) > 100

    for {function, text} <- function_docs() do
      case Regex.run(~r/(\w+)!(\/\d+)$/, function) do
        [_, name, arity] -> assert text =~ "`#{name}#{arity}`", "#{function} lacks a link"
        nil -> assert text =~ "iex>", "#{function} lacks an example"
      end
    end
  end

  test "no two functions of a module share their text" do
    for module <- Examples.public_modules() do
      texts = for {_name, _arity, text} <- Examples.function_docs(module), do: text
      assert texts -- Enum.uniq(texts) == []
    end
  end

  test "each function that the documentation names exists" do
    for module <- Examples.public_modules(),
        text <- [
          Examples.module_doc(module) | Enum.map(Examples.function_docs(module), &elem(&1, 2))
        ],
        [link, owner, name, arity] <- Regex.scan(~r/`(?:(Midiio[\w.]*)\.)?(\w+!?)\/(\d)`/, text),
        owner = if(owner == "", do: module, else: Module.concat([owner])),
        function = {String.to_atom(name), String.to_integer(arity)},
        function not in callbacks_and_builtins() do
      assert function in owner.__info__(:functions), "#{inspect(module)} names #{link}"
    end
  end

  defp callbacks_and_builtins,
    do: GenServer.behaviour_info(:callbacks) ++ Kernel.__info__(:functions) ++ [dbg: 2]
end
