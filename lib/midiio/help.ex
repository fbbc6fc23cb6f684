defmodule Midiio.Help do
  @moduledoc false
  # At compile time, takes an Erlang module's help from its source, and writes it in Elixir.

  @source Path.expand("../../src", __DIR__)
  @docs ~r/^\?(MODULE)?DOC\("((?:[^"\\]|\\.)*)"\)\.\n(?:-spec (\w+)\()?/ms
  @tokens ~r/"[^"]*"|%[^\n]*|16#[0-9A-F]+|#\{|[a-z]\w* (?:=>|:=)|(?:[a-z]\w*:)?\w+[(\/]?|./s

  defmacro __using__(erlang) do
    quote do
      import Midiio.Help, only: [help: 0, help: 1, raising: 1]
      @external_resource Midiio.Help.path(unquote(erlang))
      @help Midiio.Help.read(unquote(erlang))
    end
  end

  @spec help() :: Macro.t()
  defmacro help, do: quote(do: help(:module))

  # Of the highest arity, which is the one that tells the options.
  @spec help(atom) :: Macro.t()
  defmacro help(name), do: quote(do: Midiio.Help.in_elixir(Map.new(@help)[unquote(name)]))

  @spec raising(atom) :: Macro.t()
  defmacro raising(name) do
    quote do: "As the function without `!`, but raises `Midiio.Error`.\n\n" <> help(unquote(name))
  end

  @spec path(module) :: Path.t()
  def path(erlang), do: Path.join(@source, "#{erlang}.erl")

  # The text of `:module`, and of each function, in the source's order.
  @spec read(module) :: [{atom, String.t()}]
  def read(erlang) do
    for [_, _, text | name] <- Regex.scan(@docs, File.read!(path(erlang))) do
      {String.to_atom(List.first(name, "module")), String.replace(text, ~S(\"), ~S("))}
    end
  end

  @spec in_elixir(String.t()) :: String.t()
  def in_elixir(text) do
    Regex.replace(~r/```erlang\n(.*?)\.\n```|`([^`]+)`/s, text, fn
      _, "", inline -> "`#{inline(inline)}`"
      _, block, _ -> "```elixir\n#{block(block)}\n```"
    end)
  end

  defp inline("badarg"), do: "ArgumentError"
  defp inline(code), do: code(code)

  defp block(code) do
    code
    |> code()
    |> String.replace(~r/,$/m, "")
    |> String.replace(~r/receive (.*) end/, "receive do: (\\1)")
    |> String.replace(~r/, %\{(\w+: .*)\}\)$/m, ", \\1)")
    |> String.replace(~r/<<.*?>>/, &String.replace(&1, ~r/:(\d)/, "::\\1"))
  end

  defp code(code), do: Regex.replace(@tokens, code, &token/1)

  defp token("%" <> comment), do: "#" <> comment
  defp token("16#" <> digits), do: "0x" <> digits
  defp token("\#{"), do: "%{"
  defp token("erlang:monotonic_time("), do: "System.monotonic_time("
  defp token("midiio" <> _ = name), do: name |> String.split(":") |> twin()
  defp token("In"), do: "input"
  defp token(word) when word in ~w(true false receive end), do: word

  defp token(word) do
    cond do
      word =~ ~r/^\w+ [=:]/ -> hd(String.split(word)) <> ":"
      word =~ ~r/^[a-z]\w*:/ -> ":" <> String.replace(word, ":", ".")
      word =~ ~r/^[a-z]\w*$/ -> ":" <> word
      word =~ ~r/^_?[A-Z]/ -> word |> Macro.underscore() |> String.replace("__", "_")
      true -> word
    end
  end

  defp twin([module | function]) do
    Enum.join(Enum.map(String.split(module, "_"), &Macro.camelize/1) ++ function, ".")
  end
end
