defmodule Midiio.Clock do
  use Midiio.Help, :midiio_clock

  @moduledoc help()

  @type t :: GenServer.server()
  @type result :: :ok | {:error, :following | :midiio.reason()}
  @type options ::
          [
            output: Midiio.output(),
            input: Midiio.target() | Midiio.input() | :midiio.server(),
            name: GenServer.name(),
            tempo: number,
            backend: :midiio.backend()
          ]
          | :midiio_clock.spec()

  @doc help(:child_spec)
  @spec child_spec(options) :: Supervisor.child_spec()
  def child_spec(options), do: :midiio_clock.child_spec(Midiio.Options.to_map(options))

  @doc help(:start_link)
  @spec start_link(options) :: GenServer.on_start()
  def start_link(options), do: :midiio_clock.start_link(Midiio.Options.to_map(options))

  @doc help(:close)
  @spec close(t) :: :ok
  defdelegate close(clock), to: :midiio_clock

  @doc help(:start)
  @spec start(t) :: result
  defdelegate start(clock), to: :midiio_clock

  @doc help(:stop)
  @spec stop(t) :: result
  defdelegate stop(clock), to: :midiio_clock

  @doc help(:continue)
  @spec continue(t) :: result
  defdelegate continue(clock), to: :midiio_clock

  @doc help(:song_position)
  @spec song_position(t, 0..16383) :: result
  defdelegate song_position(clock, sixteenths), to: :midiio_clock

  @doc help(:set_tempo)
  @spec set_tempo(t, number) :: result
  defdelegate set_tempo(clock, tempo), to: :midiio_clock

  @doc help(:tempo)
  @spec tempo(t) :: float | :undefined
  defdelegate tempo(clock), to: :midiio_clock

  @doc help(:position)
  @spec position(t) :: float
  defdelegate position(clock), to: :midiio_clock

  @doc help(:is_running)
  @spec is_running(t) :: boolean
  defdelegate is_running(clock), to: :midiio_clock

  @doc help(:beat_time)
  @spec beat_time(t, number) :: :midiio.time() | :undefined
  defdelegate beat_time(clock, beat), to: :midiio_clock

  @doc help(:next_beat)
  @spec next_beat(t) :: {non_neg_integer, :midiio.time()} | :undefined
  defdelegate next_beat(clock), to: :midiio_clock
end
