defmodule Midiio.Help do
  @moduledoc false
  # Gives the Elixir modules their documentation, so that it is written only once.
  #
  # `use Midiio.Help, :erlang_module` reads the `?MODULEDOC` and `?DOC` strings from that module's
  # source at compile time. `help/0` and `help/1` then return those strings with the Erlang code in
  # them rewritten as Elixir. The rewriting works on tokens and knows only the syntax that the
  # examples use, so `test/elixir/help_test.exs` runs every rewritten example.

  @source_dir Path.expand("../../src", __DIR__)
  # Captures the text of a doc macro, and the function name in the spec that follows it.
  @doc_pattern ~r/^\?(MODULE)?DOC\("((?:[^"\\]|\\.)*)"\)\.\n(?:-spec (\w+)\()?/ms
  # Matches a string, a comment, a hex number, the start of a map, a map key with its arrow, a name
  # (with its module and a following `(` or `/`), or any other character.
  @token_pattern ~r/"[^"]*"|%[^\n]*|16#[0-9A-F]+|#\{|[a-z]\w* (?:=>|:=)|(?:[a-z]\w*:)?\w+[(\/]?|./s

  defmacro __using__(erlang) do
    quote do
      import Midiio.Help, only: [help: 0, help: 1, raising: 1]
      @external_resource Midiio.Help.path(unquote(erlang))
      @help Midiio.Help.read(unquote(erlang))
    end
  end

  # The documentation of the module.
  @spec help() :: Macro.t()
  defmacro help, do: quote(do: help(:module))

  # The documentation of a function. If it has several arities, the last one in the source is used,
  # because that is the one that describes the options.
  @spec help(atom) :: Macro.t()
  defmacro help(name), do: quote(do: Midiio.Help.in_elixir(Map.new(@help)[unquote(name)]))

  # The documentation of the `!` variant of a function.
  @spec raising(atom) :: Macro.t()
  defmacro raising(name) do
    quote do
      "Works like the function without `!`, but raises `Midiio.Error` on an error.\n\n" <>
        help(unquote(name))
    end
  end

  @spec path(module) :: Path.t()
  def path(erlang), do: Path.join(@source_dir, "#{erlang}.erl")

  # Returns the doc strings in source order, keyed by function name. The module's key is `:module`.
  @spec read(module) :: [{atom, String.t()}]
  def read(erlang) do
    for [_, _, text | name] <- Regex.scan(@doc_pattern, File.read!(path(erlang))) do
      {String.to_atom(List.first(name, "module")), String.replace(text, ~S(\"), ~S("))}
    end
  end

  # Rewrites the code blocks and the inline code of a doc string.
  @spec in_elixir(String.t()) :: String.t()
  def in_elixir(text) do
    Regex.replace(~r/```erlang\n(.*?)\.\n```|`([^`]+)`/s, text, fn
      _, "", inline -> "`#{rewrite_inline(inline)}`"
      _, block, _ -> "```elixir\n#{rewrite_block(block)}\n```"
    end)
  end

  defp rewrite_inline("badarg"), do: "ArgumentError"
  defp rewrite_inline(code), do: rewrite_tokens(code)

  # After the tokens, this removes the commas between expressions, and rewrites `receive`, a final
  # map of options, and the sizes in bit syntax.
  defp rewrite_block(code) do
    code
    |> rewrite_tokens()
    |> String.replace(~r/,$/m, "")
    |> String.replace(~r/receive (.*) end/, "receive do: (\\1)")
    |> String.replace(~r/, %\{(\w+: [^=\n]*)\}\)$/m, ", \\1)")
    |> String.replace(~r/<<.*?>>/, &String.replace(&1, ~r/:(\d)/, "::\\1"))
  end

  defp rewrite_tokens(code), do: Regex.replace(@token_pattern, code, &rewrite_token/1)

  defp rewrite_token("%" <> comment), do: "#" <> comment
  defp rewrite_token("16#" <> digits), do: "0x" <> digits
  defp rewrite_token("\#{"), do: "%{"
  defp rewrite_token("erlang:monotonic_time("), do: "System.monotonic_time("
  defp rewrite_token("midiio" <> _ = name), do: name |> String.split(":") |> elixir_name()
  # `in` is a reserved word in Elixir.
  defp rewrite_token("In"), do: "input"
  defp rewrite_token(word) when word in ~w(true false receive end), do: word

  defp rewrite_token(word) do
    cond do
      word =~ ~r/^\w+ [=:]/ -> hd(String.split(word)) <> ":"
      word =~ ~r/^[a-z]\w*:/ -> ":" <> String.replace(word, ":", ".")
      word =~ ~r/^[a-z]\w*$/ -> ":" <> word
      word =~ ~r/^_?[A-Z]/ -> word |> Macro.underscore() |> String.replace("__", "_")
      true -> word
    end
  end

  # Turns `midiio_ump:decode` into `Midiio.Ump.decode`.
  defp elixir_name([module | function]) do
    Enum.join(Enum.map(String.split(module, "_"), &Macro.camelize/1) ++ function, ".")
  end
end
