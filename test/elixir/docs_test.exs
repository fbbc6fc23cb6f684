# Runs the Elixir examples in the README and the manual, on the loopback backend. The examples of
# one page run in order and share their variables.
defmodule DocsTest do
  use ExUnit.Case

  setup do
    test = self()
    Application.put_env(:midiio, :backend, Midiio.loopback())

    on_exit(fn ->
      Application.delete_env(:midiio, :backend)
      Examples.await_named_descendants(test)
    end)
  end

  for page <- ["README.md", "docs/guide.md", "docs/migrating.md"] do
    test "the Elixir examples of #{page} run" do
      blocks = Examples.code_blocks(File.read!(unquote(page)), "elixir")
      assert blocks != []

      Enum.reduce(blocks, [], fn code, bindings ->
        code |> Code.eval_string(bindings) |> elem(1)
      end)
    end
  end

  # `Mix.install/1` can't be called inside a Mix project, so the notebook gets a VM of its own.
  @tag :tmp_dir
  @tag timeout: 600_000
  test "the cells of the notebook run, from Mix.install on", %{tmp_dir: dir} do
    notebook = Path.expand("docs/looper.livemd")

    script = """
    [notebook | cells] = System.argv()
    bindings = Enum.reduce(cells, [], &elem(Code.eval_string(&1, &2, file: notebook), 1))
    IO.puts("saved: " <> bindings[:path])
    """

    arguments = [
      "-e",
      script,
      "--",
      notebook | Examples.code_blocks(File.read!(notebook), "elixir")
    ]

    env = [{"MIX_INSTALL_DIR", dir}, {"TMPDIR", dir}, {"MIX_ENV", nil}, {"MIX_BUILD_PATH", nil}]
    {output, status} = System.cmd("elixir", arguments, env: env, stderr_to_stdout: true)
    assert status == 0, output

    [_, path] = Regex.run(~r/^saved: (.*)$/m, output)
    notes = for note <- Midiio.File.notes(Midiio.File.read!(path)), do: {note.track, note.note}
    assert Enum.sort(Enum.uniq(notes)) == [{1, 36}, {1, 38}, {2, 40}, {2, 43}, {2, 45}]
  end
end

# The examples of this page are an ExUnit case and the module that it tests. Compiling the case adds
# its tests to this suite.
[_module, _case] = blocks = Examples.code_blocks(File.read!("docs/testing.md"), "elixir")
Enum.each(blocks, &Code.compile_string(&1, "docs/testing.md"))
