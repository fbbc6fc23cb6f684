defmodule InspectTest do
  use ExUnit.Case, async: true

  defp brief(term), do: inspect(term, inspect_fun: &Midiio.Inspect.to_doc/2)

  test "a port shows its direction, name and state" do
    backend = Midiio.loopback()
    input = Midiio.open_input!({:virtual, "Synth"}, backend: backend)
    out = Midiio.open_output!("Synth", backend: backend)
    Midiio.close(out)
    assert brief(%{input: input}) == ~s(%{input: #Midiio.Input<"Synth", connected>})
    assert brief(out) == ~s(#Midiio.Output<"Synth", closed>)
  end

  test "a name can't send escape sequences to the terminal" do
    out = Midiio.open_output!({:virtual, "\e[2J"}, backend: Midiio.loopback())
    assert brief(out) == ~S(#Midiio.Output<"\e[2J", connected>)
  end

  @tag :capture_log
  test "a track whose device is away shows only its state" do
    options = [name: __MODULE__, direction: :output, target: "Synth", backend: Midiio.loopback()]
    start_supervised!({Midiio.Port, options})
    assert brief(Midiio.open_track!(__MODULE__)) == "#Midiio.Track<disconnected>"
  end

  test "a parser shows only its module" do
    for module <- [Midiio.Stream, Midiio.Controller, Midiio.Tempo, Midiio.Ump.Assembler],
        do: assert(brief(module.new()) == "##{inspect(module)}<...>")

    assert brief(Midiio.Ump.Translator.new(:midi2)) == "#Midiio.Ump.Translator<...>"
  end

  test "any other term prints as usual" do
    terms = [make_ref(), {}, {:midiio_stream}, {:midiio_tempo, 1}, {:midiio_stream, :feed, 2, []}]
    for term <- [1..3, "text" | terms], do: assert(brief(term) == inspect(term))
  end
end
