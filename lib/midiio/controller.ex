defmodule Midiio.Controller do
  use Midiio.Help, :midiio_controller

  @moduledoc help()

  @type t :: :midiio_controller.state()
  @type joined :: :midiio_controller.joined()

  @doc help(:new)
  @spec new([pairs: [0..31]] | map) :: t
  def new(options \\ []), do: :midiio_controller.new(Midiio.Options.to_map(options))

  @doc help(:feed)
  @spec feed(Midiio.message(), t) :: {[joined | Midiio.Message.t()], t}
  defdelegate feed(message, state), to: :midiio_controller

  @doc help(:flush)
  @spec flush(t) :: {[joined], t}
  defdelegate flush(state), to: :midiio_controller

  @doc help(:encode)
  @spec encode(joined) :: [Midiio.Message.t()]
  defdelegate encode(term), to: :midiio_controller
end
