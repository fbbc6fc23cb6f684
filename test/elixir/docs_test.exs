defmodule DocsTest do
  use ExUnit.Case

  setup do
    Application.put_env(:midiio, :backend, Midiio.loopback())
    on_exit(fn -> Application.delete_env(:midiio, :backend) end)
  end

  for page <- ["README.md", "docs/guide.md"] do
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
