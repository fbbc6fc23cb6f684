defmodule Mix.Tasks.Compile.MidiioNif do
  @moduledoc false
  use Mix.Task.Compiler

  @script Path.expand("scripts/build_nif.escript", __DIR__)

  # Mix runs none of rebar3's hooks, so it calls the same script.
  @impl true
  def run(_arguments) do
    case System.cmd("escript", [@script], into: IO.stream()) do
      {_, 0} -> Mix.Project.build_structure()
      _ -> Mix.raise("midiio: the NIF could not be built")
    end

    {:ok, []}
  end
end

defmodule Midiio.MixProject do
  use Mix.Project

  # The version, the description and the file list are written once, in there.
  {:ok, [{:application, :midiio, app}]} =
    :file.consult(Path.expand("src/midiio.app.src", __DIR__))

  @app app

  def project do
    [
      app: :midiio,
      version: to_string(@app[:vsn]),
      description: to_string(@app[:description]),
      elixir: "~> 1.14",
      compilers: [:midiio_nif | Mix.compilers()],
      # rebar3 uses _build/test too.
      build_path: "_build/mix",
      test_paths: ["test/elixir"],
      package:
        [links: %{}] ++
          for(
            key <- [:files, :licenses, :build_tools],
            do: {key, Enum.map(@app[key], &to_string/1)}
          )
    ]
  end

  def application, do: Keyword.take(@app, [:mod, :registered])
end
