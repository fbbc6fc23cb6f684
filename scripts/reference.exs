# Prints docs/reference.md, from the help in the Erlang source. It reads the source, because a
# compiler before OTP 27 keeps no help.

# Captures the text of a doc macro, and the function name in the spec that follows it.
doc_pattern = ~r/^\?(?:MODULE)?DOC\("((?:[^"\\]|\\.)*)"\)\.\n(?:-spec (\w+)\()?/ms

# Returns the doc strings in source order, keyed by function name. The module's key is `:module`.
read_help = fn module ->
  for [_, text | name] <- Regex.scan(doc_pattern, File.read!("src/#{module}.erl")) do
    {String.to_atom(List.first(name, "module")), String.replace(text, ~S(\"), ~S("))}
  end
end

modules = ~w(midiio midiio_port midiio_message midiio_controller midiio_stream midiio_sysex
     midiio_sysex_universal midiio_file midiio_player midiio_recorder midiio_clock midiio_tempo
     midiio_ump midiio_ump_assembler midiio_ump_translator)a

sections =
  for module <- modules do
    [{:module, about} | functions] = read_help.(module)
    exports = Enum.sort(module.module_info(:exports))

    entries =
      for [{name, _} | _] = texts <- Enum.chunk_by(functions, &elem(&1, 0)) do
        texts = for {_, text} <- texts, not (text =~ ~r/\AAs `.*\.\z/), do: text
        arities = Enum.join(Keyword.get_values(exports, name), ",")
        "### #{name}/#{arities}\n\n#{Enum.join(texts, "\n\n")}\n"
      end

    Enum.join(["## #{module}\n\n#{about}\n" | entries], "\n")
  end

IO.write("""
# Reference

<!-- Made from the source's help by `make reference`. -->

This is the help that `h(midiio, send)` shows on OTP 27 and later. In Elixir `midiio_ump_assembler`
is `Midiio.Ump.Assembler`, and so on, and `h Midiio.send` shows help that is written for Elixir.
The [glossary](glossary.md) defines terms such as backend, client, drop, track and supervised port.

In the examples, `In` is a virtual input named Synth and `Out` is an output to it. `Song` is one
note of half a second, and `Band`, `Tape` and `Clock` are a player, a recorder and a clock that
sends MIDI clock.

#{Enum.join(sections, "\n")}\
""")
