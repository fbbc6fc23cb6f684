defmodule Midiio.Player do
  use Midiio.Help, :midiio_player

  @moduledoc help()

  @type t :: GenServer.server()
  @type options ::
          [
            song: Midiio.File.song() | {:file, Path.t()},
            output: Midiio.output(),
            name: GenServer.name(),
            notify: pid | atom,
            speed: number,
            loop: :midiio_player.loop(),
            from: Midiio.File.position(),
            to: Midiio.File.position()
          ]
          | :midiio_player.spec()

  @doc help(:child_spec)
  @spec child_spec(options) :: Supervisor.child_spec()
  def child_spec(options), do: :midiio_player.child_spec(Midiio.Options.to_map(options))

  @doc help(:start_link)
  @spec start_link(options) :: GenServer.on_start()
  def start_link(options), do: :midiio_player.start_link(Midiio.Options.to_map(options))

  @doc help(:stop)
  @spec stop(t) :: :ok
  defdelegate stop(player), to: :midiio_player

  @doc help(:play)
  @spec play(t) :: :ok
  defdelegate play(player), to: :midiio_player

  @doc help(:pause)
  @spec pause(t) :: :ok
  defdelegate pause(player), to: :midiio_player

  @doc help(:seek)
  @spec seek(t, Midiio.File.position()) :: :ok | {:error, {:not_in_song, Midiio.File.position()}}
  defdelegate seek(player, position), to: :midiio_player

  @doc help(:position)
  @spec position(t) :: non_neg_integer
  defdelegate position(player), to: :midiio_player

  @doc help(:info)
  @spec info(t) :: :midiio_player.info()
  defdelegate info(player), to: :midiio_player

  @doc help(:loop)
  @spec loop(t, :midiio_player.loop()) ::
          :ok | {:error, {:not_in_song, Midiio.File.position()} | :empty_range}
  defdelegate loop(player, loop), to: :midiio_player

  @doc help(:speed)
  @spec speed(t, number) :: :ok
  defdelegate speed(player, speed), to: :midiio_player

  @doc help(:mute)
  @spec mute(t, pos_integer) :: :ok
  defdelegate mute(player, track), to: :midiio_player

  @doc help(:unmute)
  @spec unmute(t, pos_integer) :: :ok
  defdelegate unmute(player, track), to: :midiio_player
end
