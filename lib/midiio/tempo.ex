defmodule Midiio.Tempo do
  @moduledoc """
  Estimates the tempo and the position of a MIDI clock from the times of its messages.

  The state is an immutable value, and you supply all the times, as an input with `format: :full`
  gives them. For a process that does this for you, start a `Midiio.Clock` as a follower.

  A clock sends 24 ticks (`:clock` messages) a beat. These are 25 ms apart:

      iex> tick = fn n, state -> Midiio.Tempo.feed(:clock, n * 25_000_000, state) end
      iex> 0..23 |> Enum.reduce(Midiio.Tempo.new(), tick) |> Midiio.Tempo.tempo() |> round()
      100

  It fits a straight line to the times of the last eight beats of ticks. If the tempo has jumped
  within those, it uses only the ticks since the jump.
  """

  @typedoc "The state from `new/0`."
  @type t :: :midiio_tempo.state()

  @doc """
  Returns a state that has received no message.

      iex> Midiio.Tempo.tempo(Midiio.Tempo.new())
      :undefined
  """
  @spec new() :: t
  defdelegate new(), to: :midiio_tempo

  @doc """
  Adds a message, with its time in nanoseconds, and returns the new state.

  It ignores all messages but `:clock`, `:start`, `:stop`, `:continue` and `:song_position`.

      iex> state = Midiio.Tempo.new()
      iex> Midiio.Tempo.feed({:note_on, 0, 60, 100}, 0, state) == state
      true
  """
  @spec feed(Midiio.message(), Midiio.time(), t) :: t
  defdelegate feed(message, time, state), to: :midiio_tempo

  @doc """
  Returns the tempo in beats a minute, or `:undefined` before two ticks have come.

      iex> state = Midiio.Tempo.feed(:clock, 0, Midiio.Tempo.new())
      iex> Midiio.Tempo.tempo(Midiio.Tempo.feed(:clock, 25_000_000, state))
      100.0
  """
  @spec tempo(t) :: float | :undefined
  defdelegate tempo(state), to: :midiio_tempo

  @doc """
  Returns the position of the last tick, in beats from the start of the song.

  After `:start`, `:stop`, `:continue` or `:song_position`, it returns the position that the next
  tick will have.

      iex> Midiio.Tempo.position(Midiio.Tempo.feed({:song_position, 16}, 0, Midiio.Tempo.new()))
      4.0
  """
  @spec position(t) :: float
  defdelegate position(state), to: :midiio_tempo

  @doc """
  Returns whether a `:start` or a `:continue` has come, and no `:stop` since.

      iex> Midiio.Tempo.is_running(Midiio.Tempo.feed(:start, 0, Midiio.Tempo.new()))
      true
  """
  @spec is_running(t) :: boolean
  defdelegate is_running(state), to: :midiio_tempo

  @doc """
  Returns the time in nanoseconds of a beat, which may be a fraction. It returns `:undefined` unless
  the clock is running and its tempo is known.

      iex> state = Midiio.Tempo.feed(:start, 0, Midiio.Tempo.new())
      iex> state = Midiio.Tempo.feed(:clock, 0, state)
      iex> state = Midiio.Tempo.feed(:clock, 25_000_000, state)
      iex> Midiio.Tempo.beat_time(1, state)
      600_000_000
  """
  @spec beat_time(number, t) :: Midiio.time() | :undefined
  defdelegate beat_time(beat, state), to: :midiio_tempo
end
