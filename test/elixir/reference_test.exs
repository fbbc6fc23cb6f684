# Runs the Erlang examples in docs/reference.md on the loopback backend, and checks that the page
# is up to date.
defmodule ReferenceTest do
  use ExUnit.Case

  @moduletag :capture_log

  # Sets up the variables that the examples assume, as the introduction of the reference lists them.
  defp evaluate(expressions) do
    Application.put_env(:midiio, :backend, Midiio.loopback())
    input = Midiio.open_input!({:virtual, "Synth"})
    out = Midiio.open_output!("Synth")
    track = [{0, {:note_on, 0, 60, 100}}, {96, {:note_off, 0, 60, 0}}]
    song = %{format: 0, division: 96, tracks: [track]}
    {:ok, band} = Midiio.Player.start_link(song: song, output: out)
    {:ok, tape} = Midiio.Recorder.start_link(inputs: [{:virtual, "Deck"}])
    {:ok, clock} = Midiio.Clock.start_link(output: out)
    bindings = %{In: input, Out: out, Song: song, Band: band, Tape: tape, Clock: clock}
    :erl_eval.exprs(expressions, bindings)
    exit(:shutdown)
  end

  defp run(code, dir) do
    {:ok, tokens, _} = code |> String.to_charlist() |> :erl_scan.string()
    {:ok, expressions} = :erl_parse.parse_exprs(tokens)
    {pid, monitor} = spawn_monitor(fn -> File.cd!(dir, fn -> evaluate(expressions) end) end)
    assert_receive {:DOWN, ^monitor, _, _, reason}
    assert reason == :shutdown, "#{code}\n#{inspect(reason)}"
    Examples.await_named_descendants(pid)
  after
    Application.delete_env(:midiio, :backend)
  end

  @tag :tmp_dir
  test "each Erlang example of the reference runs", %{tmp_dir: dir} do
    blocks = Examples.code_blocks(File.read!("docs/reference.md"), "erlang")
    assert length(blocks) > 80
    Enum.each(blocks, &run(&1, dir))
  end

  test "the reference is what `make reference` makes" do
    made = ExUnit.CaptureIO.capture_io(fn -> Code.eval_file("scripts/reference.exs") end)
    assert made == File.read!("docs/reference.md")
  end
end
