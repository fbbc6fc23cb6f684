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
    Midiio.setopts!(input, options)
    {input, {:borrowed, before.active}}
  end

  defp start(target, options), do: {Midiio.open_input!(target, options), :own}

  defp next({input, ownership} = state, timeout, format) do
    if ownership == :own, do: log_drops(input)

    case Midiio.recv(input, timeout) do
      {:ok, bytes, time} when format == :full -> {[{bytes, time}], state}
      {:ok, bytes, _time} -> {[bytes], state}
      {:error, _ended} -> {:halt, state}
    end
  end

  defp finish({input, {:borrowed, active}}), do: Midiio.setopts(input, active: active)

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
