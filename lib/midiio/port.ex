defmodule Midiio.Port do
  @moduledoc """
  A supervised port. It starts without its device, and reconnects by name.

  It takes `:name`, `:direction`, `:target` and the port's own options. The name stands wherever
  an output does, and `Midiio.subscribe/1` brings its messages.

      iex> backend = Midiio.loopback()
      iex> children = [
      ...>   {Midiio.Port, name: :doc_keys, direction: :input, target: {:virtual, "Cable"}, backend: backend},
      ...>   {Midiio.Port, name: :doc_synth, direction: :output, target: "Cable", backend: backend}
      ...> ]
      iex> {:ok, _} = Supervisor.start_link(children, strategy: :one_for_one)
      iex> Midiio.subscribe!(:doc_keys)
      iex> Midiio.send!(:doc_synth, <<0xFA>>)
      iex> receive do: ({:midi, bytes} -> bytes)
      <<0xFA>>
  """

  import Midiio.Options, only: [to_map: 1]

  @doc "The child's id is its name."
  @spec child_spec(Midiio.options()) :: Supervisor.child_spec()
  def child_spec(options), do: :midiio_port.child_spec(to_map(options))

  @doc "Starts the port, linked to the caller."
  @spec start_link(Midiio.options()) :: GenServer.on_start()
  def start_link(options), do: :midiio_port.start_link(to_map(options))
end
