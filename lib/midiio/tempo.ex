defmodule Midiio.Tempo do
  use Midiio.Help, :midiio_tempo

  @moduledoc help()

  @type t :: :midiio_tempo.state()

  @doc help(:new)
  @spec new() :: t
  defdelegate new(), to: :midiio_tempo

  @doc help(:feed)
  @spec feed(Midiio.message(), :midiio.time(), t) :: t
  defdelegate feed(message, time, state), to: :midiio_tempo

  @doc help(:tempo)
  @spec tempo(t) :: float | :undefined
  defdelegate tempo(state), to: :midiio_tempo

  @doc help(:position)
  @spec position(t) :: float
  defdelegate position(state), to: :midiio_tempo

  @doc help(:is_running)
  @spec is_running(t) :: boolean
  defdelegate is_running(state), to: :midiio_tempo

  @doc help(:beat_time)
  @spec beat_time(number, t) :: :midiio.time() | :undefined
  defdelegate beat_time(beat, state), to: :midiio_tempo
end
