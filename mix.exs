defmodule Mix.Tasks.Compile.MidiioNif do
  @moduledoc false
  use Mix.Task.Compiler

  @script Path.expand("scripts/build_nif.escript", __DIR__)

  # Mix runs none of rebar3's hooks, so it calls the same script.
  @impl true
  def run(_arguments) do
    # Each build has a folder of its own, where Mix would link them all to the source's.
    priv = Path.join(Mix.Project.app_path(), "priv")
    with {:ok, _} <- File.read_link(priv), do: File.rm(priv)

    case System.cmd("escript", [@script, Midiio.MixProject.stamp(), priv], into: IO.stream()) do
      {_, 0} -> {:ok, []}
      _ -> Mix.raise("midiio: the NIF could not be built")
    end
  end
end

defmodule Midiio.MixProject do
  use Mix.Project

  # The version, the description and the file list are written once, in there.
  {:ok, [{:application, :midiio, app}]} =
    :file.consult(Path.expand("src/midiio.app.src", __DIR__))

  @app app
  @stamp "built-for-#{:erlang.phash2(Enum.map(app[:build_variables], &:os.getenv(&1, [])))}"

  # Mix compiles a fetched dependency again only if its .app file is missing. It reads this file
  # as `:prod`, whatever the project's own environment is.
  if Mix.Project.get() do
    build = File.cd!(Path.dirname(Mix.Project.project_file()), &Mix.Project.build_path/0)

    for env <- ["dev", "test", System.get_env("MIX_ENV", "prod")],
        folder = Path.join(String.replace_suffix(build, "#{Mix.env()}", env), "lib/midiio"),
        not File.exists?(Path.join(folder, "priv/#{@stamp}")),
        do: File.rm(Path.join(folder, "ebin/midiio.app"))
  end

  def stamp, do: @stamp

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
      # `mix hex.publish` runs this task, and publishes what it leaves in doc/.
      aliases: [docs: &build_manual/1],
      package:
        [name: to_string(@app[:pkg_name]), links: %{}] ++
          for(
            key <- [:files, :licenses, :build_tools],
            do: {key, Enum.map(@app[key], &to_string/1)}
          )
    ]
  end

  def application, do: Keyword.take(@app, [:mod, :registered])

  defp build_manual(_arguments) do
    case System.cmd("bash", [Path.expand("scripts/manual", __DIR__)], into: IO.stream()) do
      {_, 0} -> :ok
      _ -> Mix.raise("midiio: the manual could not be built")
    end
  end
end
