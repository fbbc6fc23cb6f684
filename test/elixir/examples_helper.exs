defmodule Examples do
  # Helpers for the tests that read the documentation and run its examples.

  import ExUnit.Assertions

  # Returns the fenced code blocks of a Markdown text that are in the given language.
  def code_blocks(markdown, language) do
    for [_, code] <- Regex.scan(~r/^```#{language}\n(.*?)^```/ms, markdown), do: code
  end

  # Returns the Elixir modules that are not hidden with `@moduledoc false`.
  def public_modules do
    for module <- Application.spec(:midiio, :modules),
        String.starts_with?(Atom.to_string(module), "Elixir."),
        not match?({:docs_v1, _, _, _, :hidden, _, _}, Code.fetch_docs(module)),
        do: module
  end

  def module_doc(module) do
    {:docs_v1, _, _, _, doc, _, _} = Code.fetch_docs(module)
    text(doc)
  end

  # Returns `{name, arity, text}` for each function that is not hidden.
  def function_docs(module) do
    {:docs_v1, _, _, _, _, _, entries} = Code.fetch_docs(module)

    for {{:function, name, arity}, _, _, doc, _} <- entries,
        doc != :hidden,
        do: {name, arity, text(doc)}
  end

  defp text(%{"en" => text}), do: text
  defp text(_none), do: ""

  # The processes that an example has started exit just after it. The next example may use their
  # names, so it has to wait for that.
  def await_named_descendants(ancestor) do
    for name <- Process.registered(),
        pid = Process.whereis(name),
        is_pid(pid),
        {:dictionary, dictionary} <- [Process.info(pid, :dictionary)],
        ancestor in Keyword.get(dictionary, :"$ancestors", []) do
      monitor = Process.monitor(pid)
      assert_receive {:DOWN, ^monitor, _, _, _}
    end
  end
end
