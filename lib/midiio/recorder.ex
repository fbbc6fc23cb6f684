defmodule Midiio.Recorder do
  use Midiio.Help, :midiio_recorder

  @moduledoc help()

  @type t :: GenServer.server()
  @type options ::
          [
            inputs: [Midiio.target() | Midiio.input() | :midiio.server()],
            name: GenServer.name(),
            backend: :midiio.backend(),
            start: :midiio.time(),
            tempo: number,
            division: pos_integer,
            max_events: pos_integer,
            max_bytes: pos_integer
          ]
          | :midiio_recorder.spec()

  @doc help(:child_spec)
  @spec child_spec(options) :: Supervisor.child_spec()
  def child_spec(options), do: :midiio_recorder.child_spec(Midiio.Options.to_map(options))

  @doc help(:start_link)
  @spec start_link(options) :: GenServer.on_start()
  def start_link(options), do: :midiio_recorder.start_link(Midiio.Options.to_map(options))

  @doc help(:stop)
  @spec stop(t) :: :midiio_recorder.take()
  defdelegate stop(recorder), to: :midiio_recorder

  @doc help(:song)
  @spec song(t) :: :midiio_recorder.take()
  defdelegate song(recorder), to: :midiio_recorder

  @doc help(:info)
  @spec info(t) :: map
  defdelegate info(recorder), to: :midiio_recorder
end
