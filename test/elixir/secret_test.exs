# Checks that a secret or a password is in no exception and no child specification.
defmodule SecretTest do
  use ExUnit.Case, async: true

  @moduletag :capture_log

  @secret "open-sesame"
  @port [name: __MODULE__, direction: :input, target: {:virtual, "Vault"}, backend: :netmidi2]

  defp full(term), do: inspect(term, limit: :infinity)

  for {key, _} = credential <- [secret: @secret, user: {"ann", @secret}] do
    @credential credential

    test "a child specification hides #{key}, and the port still demands it" do
      spec = Supervisor.child_spec({Midiio.Port, [@credential | @port]}, [])
      pid = start_supervised!(spec)
      refute full([spec, :sys.get_status(pid), Midiio.Port.list()]) =~ @secret

      address = "127.0.0.1:#{Midiio.info(pid).udp_port}"
      assert {:error, {:open_failed, _}} = Midiio.open_output(address, backend: :netmidi2)
      assert {:ok, _} = Midiio.open_output(address, [@credential, backend: :netmidi2])
    end

    test "an exception hides #{key}" do
      options = [@credential, backend: :netmidi2]

      for call <- [
            fn -> Midiio.open_input!("No such port", options) end,
            fn -> Midiio.open_input("x", [active: :bad] ++ options) end,
            fn -> Midiio.open_output("x", [@credential, backend: :loopback]) end,
            fn -> Midiio.open_output("x", [:bad | options]) end,
            fn -> Midiio.open_output(options) end,
            fn -> "x" |> Midiio.stream([baud: 1] ++ options) |> Enum.take(1) end,
            fn -> Midiio.Port.child_spec(options) end,
            fn -> Midiio.Recorder.child_spec([inputs: ["x"]] ++ options) end,
            fn -> Midiio.Clock.start_link(input: {"x", options}) end
          ] do
        {error, stack} = catch_exception(call)
        assert error.__struct__ in [ArgumentError, Midiio.Error]
        refute Exception.format(:error, error, stack) <> full({error, stack}) =~ @secret
      end
    end
  end

  defp catch_exception(call) do
    {call.(), []}
  rescue
    error -> {error, __STACKTRACE__}
  end
end
