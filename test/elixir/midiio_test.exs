defmodule MidiioTest do
  use ExUnit.Case, async: true

  for module <- Application.spec(:midiio, :modules),
      match?("Elixir." <> _, to_string(module)),
      module not in [Midiio.Options, Midiio.InputStream] do
    doctest module
  end

  setup do
    backend = Midiio.loopback()
    %{backend: backend, keys: Midiio.open_output!({:virtual, "Keys"}, backend: backend)}
  end

  test "each Erlang function has its Elixir twin" do
    twins = [
      midiio: Midiio,
      midiio_message: Midiio.Message,
      midiio_stream: Midiio.Stream,
      midiio_ump: Midiio.Ump,
      midiio_ump_assembler: Midiio.Ump.Assembler,
      midiio_ump_translator: Midiio.Ump.Translator,
      midiio_sysex: Midiio.Sysex,
      midiio_sysex_universal: Midiio.Sysex.Universal
    ]

    for {erlang, elixir} <- twins do
      assert erlang.module_info(:exports) -- [{:behaviour_info, 1} | elixir.module_info(:exports)] ==
               []
    end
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

  # Plays as soon as the stream has made its port.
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
end
