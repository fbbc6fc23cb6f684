# Checks that every public function is documented, and runs the examples in that documentation and
# in docs/reference.md, on the loopback backend.
defmodule HelpTest do
  use ExUnit.Case

  @moduletag :capture_log
  @moduletag :tmp_dir

  defp public_functions do
    for module <- Application.spec(:midiio, :modules),
        match?("Elixir.Midiio" <> _, to_string(module)),
        {:docs_v1, _, _, _, %{}, _, entries} <- [Code.fetch_docs(module)],
        module != Midiio.Error,
        {{:function, name, _}, _, _, doc, _} <- entries,
        do: {module, name, doc}
  end

  # Sets up the variables that the examples assume, as the introduction of the reference lists them.
  defp in_fixture(work) do
    Application.put_env(:midiio, :backend, Midiio.loopback())
    input = Midiio.open_input!({:virtual, "Synth"})
    out = Midiio.open_output!("Synth")
    track = [{0, {:note_on, 0, 60, 100}}, {96, {:note_off, 0, 60, 0}}]
    song = %{format: 0, division: 96, tracks: [track]}
    {:ok, band} = Midiio.Player.start_link(song: song, output: out)
    {:ok, tape} = Midiio.Recorder.start_link(inputs: [{:virtual, "Deck"}])
    {:ok, clock} = Midiio.Clock.start_link(output: out)
    work.(input: input, out: out, song: song, band: band, tape: tape, clock: clock)
    exit(:shutdown)
  end

  defp run(code, dir, work) do
    {_, monitor} = spawn_monitor(fn -> File.cd!(dir, fn -> in_fixture(work) end) end)
    assert_receive {:DOWN, ^monitor, _, _, reason}, 30_000
    assert reason == :shutdown, "#{code}\n#{inspect(reason)}"

    with pid when is_pid(pid) <- Process.whereis(:synth) do
      monitor = Process.monitor(pid)
      assert_receive {:DOWN, ^monitor, _, _, _}, 30_000
    end
  after
    Application.delete_env(:midiio, :backend)
  end

  test "each Elixir function has help with an example, which runs", %{tmp_dir: dir} do
    assert length(public_functions()) > 100

    for {module, name, doc} <- public_functions(), name not in [:loopback, :stream] do
      assert %{"en" => text} = doc, "#{inspect(module)}.#{name} has no help"
      assert [_, code] = Regex.run(~r/```elixir\n(.*?)```/s, text), "#{name} has no example"
      unless String.ends_with?("#{name}", "!"), do: run(code, dir, &Code.eval_string(code, &1))
    end
  end

  test "the help of open_input tells options, messages and units in Elixir" do
    [%{"en" => text}] = for {Midiio, :open_input, doc} <- public_functions(), do: doc

    for part <- ["`:decode`", "`{:midi, input, message, time}`", "nanoseconds", "format: :full"],
        do: assert(text =~ part)
  end

  test "each Erlang example of the reference runs", %{tmp_dir: dir} do
    blocks = Regex.scan(~r/```erlang\n(.*?)```/s, File.read!("docs/reference.md"))
    assert length(blocks) > 80

    for [_, code] <- blocks do
      {:ok, tokens, _} = code |> String.to_charlist() |> :erl_scan.string()
      {:ok, expressions} = :erl_parse.parse_exprs(tokens)

      run(code, dir, fn bindings ->
        named =
          for {name, value} <- bindings,
              do: {if(name == :input, do: :In, else: :"#{Macro.camelize("#{name}")}"), value}

        :erl_eval.exprs(expressions, Map.new(named))
      end)
    end
  end

  test "the reference is what `make reference` makes" do
    made = ExUnit.CaptureIO.capture_io(fn -> Code.eval_file("scripts/reference.exs") end)
    assert made == File.read!("docs/reference.md")
  end
end
