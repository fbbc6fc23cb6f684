defmodule Midiio.InputStream do
  @moduledoc false

  @spec new(Midiio.target() | Midiio.input(), map) :: Enumerable.t()
  def new(source, options) do
    {timeout, options} = Map.pop(options, :timeout, :infinity)
    {format, options} = Map.pop(options, :format, :binary)

    format in [:binary, :full] ||
      raise ArgumentError, "the option format must be :binary or :full"

    options = Map.put(options, :active, false)
    Stream.resource(fn -> start(source, options) end, &next(&1, timeout, format), &finish/1)
  end

  defp start(input, options) when is_reference(input) do
    before = Midiio.info(input)
    untagged = before[:owner] == self() and :midiio_owner.is_only_untagged_input(input)
    Midiio.setopts!(input, options)
    :midiio_relay.sync(input)
    {input, {:borrowed, Map.take(before, Map.keys(options)), untagged, Midiio.info(input).decode}}
  end

  defp start(target, options), do: {Midiio.open_input!(target, options), :own}

  defp next({input, ownership} = state, timeout, format) do
    if ownership == :own, do: log_drops(input)

    case waiting(state) || await(input, timeout, timeout) do
      {:ok, message, time} when format == :full -> {[{message, time}], state}
      {:ok, message, _time} -> {[message], state}
      {:error, _ended} -> {:halt, state}
    end
  end

  # One at a time, so that a stream that is left early takes no more than it gave.
  defp waiting({_input, :own}), do: nil

  defp waiting({input, {:borrowed, _, untagged, decode}}) do
    receive do
      {:midi, ^input, message, time} -> {:ok, in_form(message, decode), time}
      {:ump, ^input, packet, time} -> {:ok, packet, time}
      {:midi, message} when untagged -> {:ok, in_form(message, decode), now()}
      {:ump, packet} when untagged -> {:ok, packet, now()}
    after
      0 -> nil
    end
  end

  defp in_form(message, false), do: :midiio_codec.message(message)

  defp in_form(message, true) do
    with {:note_on, channel, note, 0} <- Midiio.Message.decode!(message),
         do: {:note_off, channel, note, 0}
  end

  defp now, do: System.monotonic_time(:nanosecond)

  defp await(input, wait, timeout) do
    with {:error, :timeout} <- Midiio.recv(input, wait) do
      case :midiio_input.patience(input, [[]], timeout, 0) do
        0 -> Midiio.recv(input, 0)
        more -> await(input, more, timeout)
      end
    end
  end

  defp finish({input, {:borrowed, options, _, _}}), do: Midiio.setopts(input, options)

  defp finish({input, :own}) do
    Midiio.close(input)
    log_drops(input)
  end

  # The caller never sees this input, so its events must not stay in the caller's mailbox.
  defp log_drops(input) do
    receive do
      {:midi_event, ^input, event} ->
        if match?({:dropped, _, _}, event) do
          :logger.warning(
            "midiio: #{inspect(Midiio.info(input).name)}: #{Midiio.format_error(event)}"
          )
        end

        log_drops(input)
    after
      0 -> :ok
    end
  end
end
