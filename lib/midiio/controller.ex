defmodule Midiio.Controller do
  @moduledoc """
  Joins the control changes that make up one 14-bit value, and splits such values again.

  MIDI 1.0 sends a 14-bit controller as two control changes: the most significant seven bits (MSB)
  on a controller of `0..31`, and the least significant seven (LSB) on the controller 32 higher. A
  registered or non-registered parameter (RPN or NRPN) takes up to four control changes.

  The state is an immutable value that tracks each of the 16 channels separately. Keep it in your
  process's state, or reduce a list with it:

      iex> messages = [{:control_change, 0, 7, 100}, {:control_change, 0, 39, 1}]
      iex> state = Midiio.Controller.new()
      iex> {joined, _state} = Enum.flat_map_reduce(messages, state, &Midiio.Controller.feed/2)
      iex> joined
      [{:control_change_14, 0, 7, 12801}]

  ## Joined values

  Numbers and values are `0..16383`.

    * `{:control_change_14, channel, controller, value}` - a controller of `0..31` is set.
    * `{:rpn, channel, number, value}` and `{:nrpn, channel, number, value}` - a parameter is set.
    * `{:rpn_step, channel, number, step}` and `{:nrpn_step, channel, number, step}` - a parameter
      is incremented or decremented. The step is 1 or -1 from `feed/2`, and `encode/1` takes
      `-127..127`.
  """

  @typedoc "The state from `new/1`."
  @type t :: :midiio_controller.state()

  @typedoc "One of the joined values that the module's documentation lists."
  @type joined :: :midiio_controller.joined()

  @type options :: [pairs: [0..31]] | %{optional(:pairs) => [0..31]}

  @doc """
  Creates the state for `feed/2`.

  The option `:pairs` lists the controllers of `0..31` that are followed by an LSB, and defaults to
  all of them. List only those that your device sends as pairs, so that the others pass without
  waiting:

      iex> state = Midiio.Controller.new(pairs: [1])
      iex> {messages, _state} = Midiio.Controller.feed({:control_change, 0, 7, 100}, state)
      iex> messages
      [{:control_change, 0, 7, 100}]
  """
  @spec new(options) :: t
  def new(options \\ []), do: :midiio_controller.new(Midiio.Options.to_map(options))

  @doc """
  Takes one message, and returns the values that it completes together with the new state.

  A message that is not part of a 14-bit value is returned as a term of `Midiio.Message`. An MSB is
  held back until its LSB arrives, another message arrives on its channel, or you call `flush/1`.

      iex> {[], state} = Midiio.Controller.feed(<<0xB0, 7, 100>>, Midiio.Controller.new())
      iex> {values, _state} = Midiio.Controller.feed(<<0x90, 60, 100>>, state)
      iex> values
      [{:control_change_14, 0, 7, 12800}, {:note_on, 0, 60, 100}]
  """
  @spec feed(Midiio.message(), t) :: {[joined | Midiio.Message.t()], t}
  defdelegate feed(message, state), to: :midiio_controller

  @doc """
  Returns the values whose MSB is still held back, with an LSB of 0, and the new state.

  Many devices never send the LSB, so call this after a few milliseconds without a message.

      iex> {[], state} = Midiio.Controller.feed(<<0xB0, 7, 100>>, Midiio.Controller.new())
      iex> {values, _state} = Midiio.Controller.flush(state)
      iex> values
      [{:control_change_14, 0, 7, 12800}]
  """
  @spec flush(t) :: {[joined], t}
  defdelegate flush(state), to: :midiio_controller

  @doc """
  Returns the control changes that make up a joined value, ready for `Midiio.send_many/2`.

      iex> Midiio.Controller.encode({:control_change_14, 0, 7, 12801})
      [{:control_change, 0, 7, 100}, {:control_change, 0, 39, 1}]
  """
  @spec encode(joined) :: [Midiio.Message.t()]
  defdelegate encode(term), to: :midiio_controller
end
