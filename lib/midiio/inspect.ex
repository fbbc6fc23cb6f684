defmodule Midiio.Inspect do
  @moduledoc """
  Prints ports, tracks and parsers briefly in IEx.

  A port or a track is a plain reference, and a parser is a plain tuple, so they can't implement the
  `Inspect` protocol. To have IEx print them with `to_doc/2`, put this in your `.iex.exs`:

      IEx.configure(inspect: [inspect_fun: &Midiio.Inspect.to_doc/2])

  The same option works for `inspect/2`, `IO.inspect/2` and `dbg/2`:

      iex> out = Midiio.open_output!({:virtual, "Keys"}, backend: Midiio.loopback())
      iex> state = {out, Midiio.open_track!(out)}
      iex> inspect(state, inspect_fun: &Midiio.Inspect.to_doc/2)
      ~s({#Midiio.Output<"Keys", connected>, #Midiio.Track<"Keys", connected>})
  """

  # The first element of each parser's tuple, and the module that it belongs to.
  @parsers %{
    midiio_controller: Midiio.Controller,
    midiio_stream: Midiio.Stream,
    midiio_tempo: Midiio.Tempo,
    midiio_ump_assembler: Midiio.Ump.Assembler,
    midiio_ump_translator: Midiio.Ump.Translator
  }

  @doc """
  Describes a port, a track or a parser briefly, and any other term as `Inspect` does.

  A port or a track shows its device's name and its `:state` from `Midiio.info/1`. One that belongs
  to another node stays a reference, because asking that node could take long.

      iex> inspect([parser: Midiio.Stream.new()], inspect_fun: &Midiio.Inspect.to_doc/2)
      "[parser: #Midiio.Stream<...>]"
  """
  @spec to_doc(term, Inspect.Opts.t()) :: Inspect.Algebra.t()
  def to_doc(term, options) do
    case kind(term) do
      :none -> Inspect.inspect(term, options)
      {:parser, module} -> "##{inspect(module)}<...>"
      :track -> describe("Track", Midiio.info(term))
      :port -> describe_port(Midiio.info(term))
    end
  end

  defp kind(term) when is_reference(term) and node(term) == node() do
    # Without the NIF there are no ports, and printing a term should not load it.
    if :erlang.module_loaded(:midiio_nif), do: :midiio_nif.resource_type(term), else: :none
  end

  defp kind(term) when tuple_size(term) > 1 and is_map_key(@parsers, elem(term, 0)) do
    if parser?(term), do: {:parser, Map.fetch!(@parsers, elem(term, 0))}, else: :none
  end

  defp kind(_term), do: :none

  # Other tuples begin with the name of a module too, such as the frames of a stack trace.
  defp parser?({_tag, handle}), do: is_reference(handle)
  defp parser?(term), do: not is_atom(elem(term, 1))

  defp describe_port(%{direction: :input} = info), do: describe("Input", info)
  defp describe_port(info), do: describe("Output", info)

  defp describe(kind, %{name: name, state: state}),
    do: "#Midiio.#{kind}<#{inspect(name, binaries: :as_strings)}, #{state}>"

  # A track on a supervised output has no name while the device is away.
  defp describe(kind, %{state: state}), do: "#Midiio.#{kind}<#{state}>"
end
