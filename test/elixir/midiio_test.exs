# Tests what the Elixir API adds to the Erlang one: keyword options, `!` functions, streams and
# child specs. Each test has a private loopback backend.
defmodule MidiioTest do
  use ExUnit.Case, async: true

  setup do
    backend = Midiio.loopback()
    %{backend: backend, keys: Midiio.open_output!({:virtual, "Keys"}, backend: backend)}
  end

  test "errors are readable", %{keys: keys, backend: backend} do
    error =
      assert_raise Midiio.Error, ~s(no such port; there are: "Keys"), fn ->
        Midiio.open_input!("Drums", backend: backend)
      end

    assert error.reason == {:not_found, ["Keys"]}
    assert_raise ArgumentError, ~r/status 90 is exactly 3/, fn -> Midiio.send(keys, <<0x90>>) end

    assert_raise ArgumentError, ~r/unknown option activ/, fn ->
      Midiio.open_input("Keys", activ: true)
    end

    assert_raise ArgumentError, ~r/keyword list/, fn -> Midiio.inputs([:alsa]) end
  end

  test "recv! gives the bytes and their time", %{keys: keys, backend: backend} do
    input = Midiio.open_input!("Keys", backend: backend, active: false, active: true)
    Midiio.send!(keys, <<0xF8>>)
    assert {<<0xF8>>, time} = Midiio.recv!(input, 0)
    assert is_integer(time)
    assert_raise Midiio.Error, "the time ran out", fn -> Midiio.recv!(input, 0) end
  end

  test "the ! functions explain why a port is not open", %{keys: keys, backend: backend} do
    input = Midiio.open_input!("Keys", backend: backend)

    orphan =
      Task.await(Task.async(fn -> Midiio.open_output!({:virtual, "O"}, backend: backend) end))

    start_supervised!(
      {Midiio.Port, name: :pads, direction: :output, target: "P", backend: backend}
    )

    Midiio.close(closed = Midiio.open_output!({:virtual, "C"}, backend: backend))
    Stream.repeatedly(fn -> Midiio.info(orphan).open end) |> Enum.find(&(!&1))

    for {port, words} <- [
          {closed, ~r/has been closed/},
          {orphan, ~r/its owner, .*, exited/},
          {input, ~r/is an input/},
          {nil, ~r/nil is not a port/},
          {:pdas, ~r/no supervised port pdas; here there are: .*pads/}
        ] do
      error = assert_raise Midiio.Error, words, fn -> Midiio.send!(port, :clock) end
      assert error.reason == :not_open
    end

    assert_raise Midiio.Error, ~r/is active/, fn -> Midiio.recv!(input, 0) end

    assert_raise Midiio.Error, ~r/"Keys" is an input/, fn ->
      Midiio.open_output!("Keys", backend: backend)
    end

    assert_raise ArgumentError, ~r/3rd argument/, fn -> Midiio.send_after(keys, 1, <<1>>) end
  end

  test "a stream begins with the mailbox, and restores every option", %{
    keys: keys,
    backend: backend
  } do
    input = Midiio.open_input!("Keys", backend: backend, ignore: [:time_code])
    before = Map.take(Midiio.info(input), [:active, :ignore, :channels, :decode, :max_queue])
    Midiio.send_many!(keys, [:start, :clock, :stop])
    stream = Midiio.stream(input, ignore: [], channels: [1], decode: true, max_queue: 9)
    assert Enum.take(stream, 2) == [:start, :clock]
    assert_received {:midi, <<0xFC>>}
    assert Map.take(Midiio.info(input), Map.keys(before)) == before
  end

  test "a stream waits while a SysEx is arriving", %{backend: backend} do
    input = Midiio.open_input!({:virtual, "Sink"}, backend: backend, active: false)
    dump = {:sysex, :binary.copy(<<1>>, 2000)}
    Midiio.send!(Midiio.open_output!("Sink", backend: backend, sysex_rate: 3125), dump)
    assert Enum.to_list(Midiio.stream(input, timeout: 200, decode: true)) == [dump]
  end

  # Sends the messages as soon as the stream has opened its virtual port.
  defp play_into(name, backend, messages) do
    Task.async(fn ->
      Midiio.watch!(backend: backend)
      assert_receive {:midi_ports, :added, %{name: ^name} = port}
      Midiio.send_many!(Midiio.open_output!(port), messages)
    end)
  end

  @tag :capture_log
  test "a stream closes its port and leaves no message behind", %{backend: backend} do
    player = play_into("Sink", backend, [<<0xF0, 1, 2, 0xF7>>, <<0xFA>>, <<0xF8>>, <<0xFC>>])
    stream = Midiio.stream({:virtual, "Sink"}, backend: backend, max_sysex: 3, format: :full)
    assert [{<<0xFA>>, _}, {<<0xF8>>, _}] = Enum.take(stream, 2)
    Task.await(player)
    assert Midiio.outputs!(backend: backend) == []
    assert Process.info(self(), :messages) == {:messages, []}
  end

  test "a stream logs its drops as reports in midiio's domain", %{backend: backend} do
    # A filter runs in the process that logs, so this one takes only the lines of this test.
    forward = fn
      line, test when test == self() ->
        send(test, {:logged, line})
        :stop

      _line, _test ->
        :ignore
    end

    :ok = :logger.add_primary_filter(:stream_drops, {forward, self()})
    on_exit(fn -> :logger.remove_primary_filter(:stream_drops) end)

    player = play_into("Sink", backend, [<<0xF0, 1, 2, 0xF7>>, <<0xFA>>])
    stream = Midiio.stream({:virtual, "Sink"}, backend: backend, max_sysex: 3)
    assert Enum.take(stream, 1) == [<<0xFA>>]
    Task.await(player)

    assert_received {:logged, %{meta: %{domain: [:midiio]}, msg: {:report, report}}}
    assert %{event: :stream_dropped, reason: :sysex_too_large, count: 1} = report
    assert report.text =~ ~s("Sink": 1 dropped)
  end

  test "a stream closes its port when its consumer raises", %{backend: backend} do
    player = play_into("Sink", backend, [<<0xFA>>])
    stream = Midiio.stream({:virtual, "Sink"}, backend: backend)
    assert_raise RuntimeError, fn -> Enum.each(stream, fn _ -> raise "stop" end) end
    Task.await(player)
    assert Midiio.outputs!(backend: backend) == []
  end

  test "a stream of an open input ends with the device, and restores the input", %{
    keys: keys,
    backend: backend
  } do
    input = Midiio.open_input!("Keys", backend: backend, active: 5)
    assert Enum.to_list(Midiio.stream(input, timeout: 0)) == []
    assert %{active: 5} = Midiio.info(input)
    Midiio.close(keys)
    assert Enum.to_list(Midiio.stream(input)) == []
  end

  test "a port is a child, with a module as its name", %{keys: keys, backend: backend} do
    start_supervised!(
      {Midiio.Port,
       name: __MODULE__.Keys,
       direction: :input,
       target: "Keys",
       backend: backend,
       sysex: Midiio.Sysex.Universal}
    )

    Midiio.subscribe!(__MODULE__.Keys)
    Midiio.send!(keys, Midiio.Sysex.Universal.encode({:mmc, 127, :play}))
    assert_receive {:midi_sysex, __MODULE__.Keys, {:mmc, 127, :play}}
  end

  test "a tree can have several players, clocks and recorders, named or not", context do
    song = %{format: 0, division: 96, tracks: [[]]}

    services = [
      {Midiio.Player, song: song, output: context.keys},
      {Midiio.Clock, output: context.keys},
      {Midiio.Recorder, inputs: ["Keys"], backend: context.backend}
    ]

    children =
      for {module, options} <- services,
          name <- [[], [], [name: Module.concat(module, A)], [name: {:global, module}]],
          do: {module, name ++ options}

    supervisor = start_supervised!(%{id: :tree, start: tree(children), type: :supervisor})
    assert %{active: 12} = Supervisor.count_children(supervisor)
    assert Supervisor.terminate_child(supervisor, Midiio.Clock.A) == :ok
    assert Supervisor.terminate_child(supervisor, :midiio_clock) == :ok
  end

  defp tree(children), do: {Supervisor, :start_link, [children, [strategy: :one_for_one]]}
end
