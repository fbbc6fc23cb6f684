defmodule Midiio.Port do
  use Midiio.Help, :midiio_port

  @moduledoc """
  #{help()}

      iex> backend = Midiio.loopback()
      iex> children = [
      ...>   {Midiio.Port,
      ...>    name: :doc_keys, direction: :input, target: {:virtual, "Cable"}, backend: backend},
      ...>   {Midiio.Port, name: :doc_synth, direction: :output, target: "Cable", backend: backend}
      ...> ]
      iex> {:ok, _} = Supervisor.start_link(children, strategy: :one_for_one)
      iex> Midiio.subscribe!(:doc_keys)
      iex> Midiio.send!(:doc_synth, <<0xFA>>)
      iex> receive do: ({:midi, bytes} -> bytes)
      <<0xFA>>
  """

  import Midiio.Options, only: [to_map: 1]

  @type options ::
          [
            {:name, atom}
            | {:direction, :input | :output}
            | {:target, Midiio.target()}
            | Midiio.port_option()
            | Midiio.input_option()
            | Midiio.output_option()
          ]
          | :midiio_port.spec()

  @doc help(:child_spec)
  @spec child_spec(options) :: Supervisor.child_spec()
  def child_spec(options), do: :midiio_port.child_spec(to_map(options))

  @doc help(:start_link)
  @spec start_link(options) :: GenServer.on_start()
  def start_link(options), do: :midiio_port.start_link(to_map(options))
end
