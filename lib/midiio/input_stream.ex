defmodule Midiio.InputStream do
  @moduledoc false
  # Implements `Midiio.stream/2`, by making the input passive and calling `Midiio.recv/2`.
  #
  # The stream's state is `{input, :owned}` if the stream opened the input. If the caller passed an
  # open input, it is `{input, {:borrowed, saved_options, untagged, decode}}`. There `untagged` says
  # whether the messages in the mailbox that name no port must have come from this input.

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
    info = Midiio.info(input)
    untagged = info[:owner] == self() and :midiio_owner.is_only_untagged_input(input)
    Midiio.setopts!(input, options)
    # Messages that the input sent while it was active must reach the mailbox before it is read.
    :midiio_relay.sync(input)
    {input, {:borrowed, Map.take(info, Map.keys(options)), untagged, Midiio.info(input).decode}}
  end

  defp start(target, options), do: {Midiio.open_input!(target, options), :owned}

  defp next({input, ownership} = state, timeout, format) do
    if ownership == :owned, do: log_drops(input)

    case take_from_mailbox(state) || await(input, timeout, timeout) do
      {:ok, message, time} when format == :full -> {[{message, time}], state}
      {:ok, message, _time} -> {[message], state}
      {:error, _ended} -> {:halt, state}
    end
  end

  # Messages are taken one at a time, so a stream that is halted early leaves the rest in place.
  defp take_from_mailbox({_input, :owned}), do: nil

  defp take_from_mailbox({input, {:borrowed, _, untagged, decode}}) do
    receive do
      {:midi, ^input, message, time} -> {:ok, convert(message, decode), time}
      {:ump, ^input, packet, time} -> {:ok, packet, time}
      {:midi, message} when untagged -> {:ok, convert(message, decode), now()}
      {:ump, packet} when untagged -> {:ok, packet, now()}
    after
      0 -> nil
    end
  end

  # A message in the mailbox was delivered under the input's earlier `:decode` option.
  defp convert(message, false), do: :midiio_codec.message(message)

  defp convert(message, true) do
    with {:note_on, channel, note, 0} <- Midiio.Message.decode!(message),
         do: {:note_off, channel, note, 0}
  end

  defp now, do: System.monotonic_time(:nanosecond)

  # The time-out is extended for as long as a SysEx is still arriving. The empty pattern matches
  # every SysEx.
  defp await(input, wait, timeout) do
    with {:error, :timeout} <- Midiio.recv(input, wait) do
      case :midiio_input.sysex_grace_period(input, [[]], timeout, 0) do
        0 -> Midiio.recv(input, 0)
        grace -> await(input, grace, timeout)
      end
    end
  end

  defp finish({input, {:borrowed, saved, _, _}}), do: Midiio.setopts(input, saved)

  defp finish({input, :owned}) do
    Midiio.close(input)
    log_drops(input)
  end

  # The caller never sees this input, so its events must not stay in the caller's mailbox.
  defp log_drops(input) do
    receive do
      {:midi_event, ^input, event} ->
        log_if_drop(input, event)
        log_drops(input)
    after
      0 -> :ok
    end
  end

  defp log_if_drop(input, {:dropped, reason, count} = event) do
    arguments = [inspect(Midiio.info(input).name), Midiio.format_error(event)]
    fields = %{reason: reason, count: count}
    location = %{mfa: {__MODULE__, :log_if_drop, 2}}
    :midiio_log.log(:warning, :stream_dropped, fields, "~ts: ~ts", arguments, location)
  end

  defp log_if_drop(_input, _event), do: :ok
end
