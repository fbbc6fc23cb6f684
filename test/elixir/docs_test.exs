# Runs the Elixir examples in the README and the manual, on the loopback backend. The examples of
# one page run in order and share their variables.
defmodule DocsTest do
  use ExUnit.Case

  setup do
    Application.put_env(:midiio, :backend, Midiio.loopback())
    on_exit(fn -> Application.delete_env(:midiio, :backend) end)
  end

  for page <- ["README.md", "docs/guide.md", "docs/migrating.md"] do
    test "the Elixir examples of #{page} run" do
      blocks =
        Regex.scan(~r/^```elixir\n(.*?)^```/ms, File.read!(unquote(page)), capture: :all_but_first)

      assert blocks != []

      Enum.reduce(blocks, [], fn [code], bindings ->
        code |> Code.eval_string(bindings) |> elem(1)
      end)
    end
  end
end
