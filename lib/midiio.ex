defmodule Midiio do
  @moduledoc """
  Real-time MIDI input and output.

  You receive from an *input* and send to an *output*. Both are called *ports*, which have nothing
  to do with Elixir's `Port`. `inputs/1` and `outputs/1` list them, and you open one by any part of
  its name, as in `Midiio.open_input!("Keystation")`.

  The examples in these pages need no device. They create *virtual* ports on a private backend from
  `loopback/0`. Leave out the option `:backend` to use your machine's MIDI system instead.

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Synth"}, backend: backend, decode: true)
      iex> out = Midiio.open_output!("Synth", backend: backend)
      iex> Midiio.send!(out, {:note_on, 0, 60, 100})
      iex> receive do: ({:midi, message} -> message)
      {:note_on, 0, 60, 100}

  That message starts note 60, which is middle C, with velocity 100 on the first channel. Channels
  count from 0. `Midiio.Message` lists all the messages.

  ## Where to go next

  | to | read |
  |---|---|
  | put ports in a supervision tree, and survive an unplugged device | `Midiio.Port` |
  | see what a running rig is doing | `Midiio.Port.list/0`, `info/1` |
  | send a message at an exact time | `send_at/3` |
  | leave no note hanging when a process crashes | `open_track/2` |
  | read, play and record songs | `Midiio.File`, `Midiio.Player`, `Midiio.Recorder` |
  | send or follow MIDI clock | `Midiio.Clock` |
  | ask a device for a SysEx dump | `Midiio.Sysex` |
  | use 14-bit controllers, RPN and NRPN | `Midiio.Controller` |
  | use MIDI 2.0 | `Midiio.Ump` |
  | send MIDI over a network | [Network MIDI](network.md), `open_input/2` |
  | test your own code | `loopback/0` |
  | see in IEx which port a reference is | `Midiio.Inspect` |

  The manual's pages, such as [Supervision](supervision.md), mostly show Erlang. Read
  `midiio:send(Out, start)` as `Midiio.send(out, :start)`, and `midiio_port` as `Midiio.Port`: a
  lowercase word is an atom, and a capitalised one is a variable. Options such as
  `\#{decode => true}` are `decode: true`, and `<<"Keys">>` is the string `"Keys"`.

  ## Ownership

  The process that opens a port owns it, as with `:gen_tcp`. The owner receives the port's messages
  and events, and the port closes when the owner exits. Any process may send to an output. In
  IEx your ports stay open after an exception, but not after the crash of a linked process.

  ## Times

  A time is a value of `System.monotonic_time(:nanosecond)`. Delays and time-outs are in
  milliseconds, and a time-out may be `:infinity`.

  ## Errors

  A malformed argument or an unknown option raises an `ArgumentError` that says what is wrong. A
  failure of a device or of the system returns `{:error, reason}`, and `format_error/2` lists the
  reasons. A function whose name ends in `!` returns the bare result, or raises `Midiio.Error`.

  Options are a keyword list or a map. Dialyzer checks every entry of a map, but it accepts any
  keyword list that has one valid entry, because its types can't describe a list item by item.

  ## Configuration

  `config :midiio, backend: :jack` selects the default backend. Without that setting it is `:alsa`
  on Linux and `:midir` elsewhere. If a backend doesn't work, midiio does not fall back to another.
  """

  import Kernel, except: [send: 2]
  import Midiio.Error, only: [unwrap!: 1, unwrap!: 2]
  import Midiio.Options, only: [to_map: 1]

  @typedoc "An input from `open_input/2`. It is a reference."
  @type input :: :midiio.input()

  @typedoc "An output from `open_output/2`, a `t:track/0`, or a `t:server/0` that is an output."
  @type output :: :midiio.output()

  @typedoc "One sender's handle on an output, from `open_track/2`. It is a reference."
  @type track :: :midiio.track()

  @typedoc "A supervised port, which is a `Midiio.Port`: its name, its pid, or `{name, node}`."
  @type server :: :midiio.server()

  @typedoc "A name to register a player, a clock or a recorder under."
  @type process_name :: atom | {:global, term} | {:via, module, term}

  @typedoc """
  Which port to open, such as a part of its name, `{:virtual, name}`, or a map from `inputs/1` or
  `outputs/1`. `open_input/2` lists all the forms.
  """
  @type target :: :midiio.target()

  @typedoc "The name of a MIDI system, such as `:alsa` or `:jack`, or a value from `loopback/0`."
  @type backend :: :midiio.backend()

  @typedoc "The map that describes a listed port. `inputs/1` lists its keys."
  @type port_info :: :midiio.port_info()

  @typedoc "A value of `System.monotonic_time(:nanosecond)`."
  @type time :: :midiio.time()

  @typedoc "One message as a `t:Midiio.Message.t/0` or as bytes, or MIDI 2.0 packets."
  @type message :: :midiio.message() | {:ump, iodata}

  @typedoc """
  What `{:midi_event, port, event}` reports, such as `:connected`, `:disconnected` or
  `{:dropped, why, count}`. See `open_input/2` and `subscribe/1`.
  """
  @type event :: :midiio.event()

  @typedoc "The map that describes the other end of a network session. `info/1` lists its keys."
  @type peer :: :midiio.peer()

  @typedoc "A secret or a password: a string, or a function of no arguments that returns one."
  @type secret :: :midiio.secret()

  @typedoc "A report of lost messages, `{:dropped, why, count}`. See `format_error/1`."
  @type drop :: :midiio.drop()

  @typedoc """
  Why a call failed, such as `:disconnected` or `{:not_found, names}`. `format_error/2` lists the
  reasons.
  """
  @type reason :: :midiio.reason()

  @type error :: {:error, reason}

  @typedoc "Options of any kind. Each function's own type is more precise."
  @type options :: keyword() | map()

  @type backend_options ::
          [backend: backend, mdns: boolean | [String.t()]] | :midiio.backend_options()
  @type input_options :: [port_option | network_option | input_option] | :midiio.input_options()
  @type output_options ::
          [port_option | network_option | output_option] | :midiio.output_options()
  @type track_options ::
          [reset_controllers: boolean, late: :play | :skip] | :midiio.track_options()
  @type subscribe_options :: [max_queue: pos_integer] | %{optional(:max_queue) => pos_integer}
  @type stream_option :: input_option | {:timeout, timeout}

  # Dialyzer forgets the keys of a union of more than 13 options. So a function that takes these as
  # well as others has a separate `@spec` for each kind. A list may still mix the kinds.
  @typedoc "An option of both inputs and outputs. See `open_input/2`."
  @type port_option ::
          {:backend, backend}
          | {:client_name, IO.chardata()}
          | {:max_sysex, pos_integer}
          | {:wire, :midi1 | :ump}
          | {:group, 0..15}
          | {:sysex_framing, :standard | :inclusive}
          | {:baud, pos_integer}

  @typedoc "An option of the backends `:rtpmidi` and `:netmidi2`. See `open_input/2`."
  @type network_option ::
          {:udp_port, 0..65_535}
          | {:allow, :loopback | :local_network | :any | [String.t()]}
          | {:mdns, boolean | [String.t()]}
          | {:journal, boolean}
          | {:fec, boolean}
          | {:secret, secret}
          | {:user, {name :: IO.chardata(), password :: secret}}

  @typedoc "An option of inputs. See `open_input/2`."
  @type input_option ::
          {:active, boolean | :once | integer}
          | {:format, :binary | :full}
          | {:decode, boolean}
          | {:ignore, [:sysex | :clock | :active_sensing | :time_code]}
          | {:channels, :all | [0..15]}
          | {:max_queue, pos_integer}
          | {:sysex_timeout, timeout}
          | {:sysex, module | :none}
          | {:ump, false | :midi1 | :midi2}

  @typedoc "An option of outputs. See `open_output/2`."
  @type output_option ::
          {:send_timeout, timeout}
          | {:linger, timeout}
          | {:sysex_rate, :auto | :infinity | pos_integer}
          | {:sysex_gap, 0..60_000}
          | {:release_notes, boolean}

  ## Finding ports

  @doc """
  Returns the backends that currently work on this machine. A backend connects midiio to one MIDI
  system, such as ALSA or JACK, or to a network protocol. This function opens no network socket.

      iex> :loopback in Midiio.backends()
      true
  """
  @spec backends() :: [backend]
  defdelegate backends, to: :midiio

  @doc """
  Returns a new, private backend, whose ports exist only inside this VM.

  Only code that has this value can see its ports, so it suits tests that run with `async: true`.
  [Testing](testing.md) shows such a test. The backend `:loopback` is the same, but shared by all.

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Synth"}, backend: backend)
      iex> [%{name: "Synth"}] = Midiio.outputs!(backend: backend)
      iex> Midiio.outputs!(backend: Midiio.loopback())
      []
  """
  @spec loopback() :: backend
  def loopback, do: {:loopback, make_ref()}

  @doc """
  Lists the ports that you can receive from.

  The options are `:backend` and, on a network backend, `:mdns`. A network backend lists the
  listeners of this VM. With `mdns: true`, or a list of interface names such as `mdns: ["eth0"]`, it
  also lists the peers that it discovers. The first such listing waits one second for their answers.

  Each port is a map, which you can pass to `open_input/2`. It has these keys:

    * `:name` - `"Client:Port"`, where the client is the program or device that has the port. It is
      just the port's name if there is no client, or if the client is midiio.
    * `:id` - the backend's identifier for the port.
    * `:direction` - `:input` or `:output`.
    * `:backend` - the backend that listed the port.
    * `:hardware` - `true`, `false` or `:unknown`.
    * `:device` - a map of what the system knows about the device, which is empty for a program.
      Its possible keys are `:manufacturer`, `:product`, `:serial`, `:vendor_id`, `:product_id` and
      `:socket`, the place where the device is plugged in.
    * `:midi2` - whether the port supports MIDI 2.0.
    * `:group` - `0..15` if the port stands for one MIDI 2.0 group of a device, or else `:none`.
    * `:mdns` - the option with which it was listed, if any, so that you can open it without
      repeating that.

  A virtual output is listed here, because programs receive from it:

      iex> backend = Midiio.loopback()
      iex> Midiio.open_output!({:virtual, "Keys"}, backend: backend)
      iex> {:ok, [port]} = Midiio.inputs(backend: backend)
      iex> {port.name, port.direction}
      {"Keys", :input}
  """
  @spec inputs(backend_options) :: {:ok, [port_info]} | error
  def inputs(options \\ []), do: :midiio.inputs(to_map(options))

  @doc "Like `inputs/1`, but returns the list or raises `Midiio.Error`."
  @spec inputs!(backend_options) :: [port_info]
  def inputs!(options \\ []), do: unwrap!(inputs(options))

  @doc """
  Lists the ports that you can send to, with the same options and in the same form as `inputs/1`.

  A virtual input is listed here, because programs send to it:

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Synth"}, backend: backend)
      iex> {:ok, [port]} = Midiio.outputs(backend: backend)
      iex> {port.name, port.direction}
      {"Synth", :output}
  """
  @spec outputs(backend_options) :: {:ok, [port_info]} | error
  def outputs(options \\ []), do: :midiio.outputs(to_map(options))

  @doc "Like `outputs/1`, but returns the list or raises `Midiio.Error`."
  @spec outputs!(backend_options) :: [port_info]
  def outputs!(options \\ []), do: unwrap!(outputs(options))

  @doc """
  Notifies the caller of ports that appear and disappear. It takes the options of `inputs/1`.

  The caller first receives `{:midi_ports, :added, port}` for each port that is already present.
  After that it receives `{:midi_ports, :added, port}` or `{:midi_ports, :removed, port}` for each
  change. The port is a map, as in `inputs/1`.

      iex> backend = Midiio.loopback()
      iex> Midiio.watch(backend: backend)
      :ok
      iex> Midiio.open_output!({:virtual, "Keys"}, backend: backend)
      iex> receive do: ({:midi_ports, change, port} -> {change, port.name})
      {:added, "Keys"}
  """
  @spec watch(backend_options) :: :ok | error
  def watch(options \\ []), do: :midiio.watch(to_map(options))

  @doc "Like `watch/1`, but raises `Midiio.Error` on an error."
  @spec watch!(backend_options) :: :ok
  def watch!(options \\ []), do: unwrap!(watch(options))

  @doc """
  Stops the notifications that `watch/1` started with the same options.

      iex> backend = Midiio.loopback()
      iex> Midiio.watch!(backend: backend)
      iex> Midiio.unwatch(backend: backend)
      :ok
  """
  @spec unwatch(backend_options) :: :ok
  def unwatch(options \\ []), do: :midiio.unwatch(to_map(options))

  ## Opening and closing

  @doc """
  Opens a port to receive from. The caller becomes its owner, and receives its messages.

      iex> backend = Midiio.loopback()
      iex> keys = Midiio.open_output!({:virtual, "Keystation 49"}, backend: backend)
      iex> {:ok, _input} = Midiio.open_input("keystation", backend: backend, ignore: [:clock])
      iex> Midiio.send_many!(keys, [:clock, {:note_on, 0, 60, 100}])
      iex> receive do: ({:midi, bytes} -> bytes)
      <<0x90, 60, 100>>

  This port does not reconnect after its device has been unplugged. A `Midiio.Port` does.

  ## Targets

    * A string opens the port of that name, with or without its client. If no port has exactly that
      name, it opens the one port whose name contains the string, ignoring case.
    * A map from `inputs/1`, or `{:id, id}`, opens that port.
    * `{:device, %{name: "Minilogue", serial: "0042"}}` opens the one port that matches all the
      given keys. They are `:name`, which may be a part of the name, and those of a port's
      `:device`. Use this to choose between identical devices.
    * `{:virtual, name}` creates a port that other programs can connect to. Windows has none,
      except on a network backend, where it is a *listener* that peers can join.
    * An address, such as `"192.168.1.20:5004"`, `"[::1]:5004"` or `"studio.local:5004"`, calls
      that peer on a network backend.

  ## Options of inputs

    * `:decode` - `true` delivers the tuples and atoms of `Midiio.Message` instead of bytes, and a
      note-on of velocity 0 as a note-off. Defaults to `false`.
    * `:format` - `:full` adds the port and the time to each message. Defaults to `:binary`.
    * `:ignore` - what to discard: a list of any of `:sysex`, `:clock`, `:active_sensing` and
      `:time_code`. Defaults to `[]`.
    * `:channels` - the channels to deliver, as a list of numbers in `0..15`. Defaults to `:all`.
    * `:active` - `true`, `false`, `:once`, or a *credit*: the number of messages to deliver. An
      input is *passive* if this is `false` or its credit has run out, and then it queues its
      messages for `recv/2` or for more credit from `setopts/2`. Defaults to `true`.
    * `:max_queue` - how many messages a passive input holds before it drops the oldest. Defaults
      to 65,536.
    * `:sysex_timeout` - the milliseconds of silence after which an unfinished SysEx is dropped.
      Defaults to 5,000.
    * `:sysex` - a module that decodes SysEx, as `Midiio.Sysex` describes. Defaults to `:none`.
    * `:ump` - `:midi1` or `:midi2` delivers packets of `Midiio.Ump` in that protocol. With
      `wire: :ump` they arrive unchanged. Defaults to `false`.

  ## Options of inputs and outputs

    * `:backend` - `:alsa`, `:midir`, `:jack`, `:serial`, `:rtpmidi`, `:netmidi2`, `:loopback`,
      or a value from `loopback/0`. `Midiio` gives the default.
    * `:client_name` - the name that other programs see. Defaults to `"midiio"`.
    * `:max_sysex` - the largest SysEx in bytes, including F0 and F7, up to 1 GiB. Defaults to
      16 MiB.
    * `:wire` - what the port carries: `:midi1` for bytes, or `:ump` for the packets of MIDI 2.0.
      Defaults to `:midi1`.
    * `:group` - the group of the packets that are converted to or from bytes. Defaults to 0.
    * `:sysex_framing` - `:inclusive` is for SysEx packets that contain F0 and F7. Defaults to
      `:standard`.
    * `:baud` - the speed of the line, on the `:serial` backend only. Defaults to 31,250.

  ## Network ports

  The backend `:rtpmidi` speaks RTP-MIDI, and `:netmidi2` speaks Network MIDI 2.0. See
  [Network MIDI](network.md). Here one port listens, and another calls it:

      iex> options = [backend: :netmidi2, secret: fn -> "backstage" end]
      iex> stage = Midiio.open_input!({:virtual, "Stage"}, options)
      iex> address = "127.0.0.1:\#{Midiio.info(stage).udp_port}"
      iex> Midiio.open_output!(address, [client_name: "Desk"] ++ options)
      iex> receive do: ({:midi_event, ^stage, {:peer_joined, peer}} -> peer.name)
      "Desk"

  Opening an address returns `{:error, :timeout}` if the peer has not answered after 3 seconds, and
  `{:error, {:open_failed, text}}` if it refuses. An input and an output share the session if they
  have the same address, or the listener if they have the same name. Both take these options:

    * `:udp_port` - the UDP port of a listener. `:rtpmidi` uses the next one too. Defaults to a
      free one.
    * `:allow` - who may join a listener: `:loopback`, `:local_network`, `:any`, or a list of
      addresses and CIDR ranges, such as `["192.168.1.0/24"]`. Defaults to `:loopback`.
    * `:mdns` - `true`, or a list of interface names, finds peers by name and advertises a
      listener. Defaults to `false`.
    * `:journal` - whether `:rtpmidi` sends the recovery journal. Defaults to `true`.
    * `:fec` - whether `:netmidi2` repeats its recent data, for forward error correction. Defaults
      to `true`.
    * `:secret` - the shared secret that a `:netmidi2` listener demands, or a caller offers.
    * `:user` - `{name, password}`, which is used in the same way.

  A secret or a password is a string of up to 256 bytes. midiio keeps it out of logs, exceptions and
  child specifications. To keep it out of your own state too, give a function that returns it. The
  function is called when the options are checked, and not at each reconnection.

  ## Messages

  The owner receives each complete MIDI message, with running status expanded, in one of these
  forms:

    * `{:midi, message}`, by default.
    * `{:midi, input, message, time}`, with `format: :full`. The time is in nanoseconds.
    * `{:ump, packet}` or `{:ump, input, packet, time}`, with the option `:ump`.
    * `{:midi_sysex, input, term}`, for a SysEx that the `:sysex` module recognises.

  It also receives `{:midi_event, input, event}`, so give your `handle_info/2` a clause for that.
  The event is one of these:

    * `:disconnected` - the device, or the peer that was called, has gone. This is sent once.
    * `{:peer_joined, peer}`, `{:peer_left, peer}` - a peer has joined or left this listener, which
      stays open. `info/1` describes the peer.
    * `:passive` - the credit has run out.
    * `{:dropped, why, count}` - messages were lost, and `format_error/1` says why. The first drop
      for each reason is reported at once, and further ones every 100 ms.
  """
  @spec open_input(target, [input_option] | :midiio.input_options()) :: {:ok, input} | error
  @spec open_input(target, [port_option, ...]) :: {:ok, input} | error
  @spec open_input(target, [network_option, ...]) :: {:ok, input} | error
  def open_input(target, options \\ []), do: :midiio.open_input(target, to_map(options))

  @doc """
  Like `open_input/2`, but returns the input or raises `Midiio.Error`.

      iex> backend = Midiio.loopback()
      iex> Midiio.open_output!({:virtual, "Keys"}, backend: backend)
      iex> Midiio.open_input!("Drums", backend: backend)
      ** (Midiio.Error) no such port; there are: "Keys"
  """
  @spec open_input!(target, [input_option] | :midiio.input_options()) :: input
  @spec open_input!(target, [port_option, ...]) :: input
  @spec open_input!(target, [network_option, ...]) :: input
  def open_input!(target, options \\ []),
    do: unwrap!(open_input(target, options), {:input, target, options})

  @doc """
  Opens a port to send to. The caller becomes its owner, but any process may send to it.

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Synth"}, backend: backend)
      iex> {:ok, out} = Midiio.open_output("Synth", backend: backend, sysex_gap: 20)
      iex> Midiio.send(out, {:program_change, 0, 5})
      :ok

  The owner receives `{:midi_event, output, :disconnected}` when the device goes, and
  `{:midi_event, output, {:dropped, why, count}}` when messages are lost. A listener sends to all its
  peers, and its owner receives `:peer_joined` and `:peer_left` as that of an input does.

  ## Options

  It takes the same targets as `open_input/2`, and the same options `:backend`, `:client_name`,
  `:max_sysex`, `:wire`, `:group`, `:sysex_framing` and `:baud`, and those of network ports. These
  apply only to outputs:

    * `:release_notes` - whether the notes and pedals that are on are ended if the owner exits
      without closing the port. Defaults to `true`.
    * `:send_timeout` - how many milliseconds a sender waits while the queue is full. Defaults to
      5,000.
    * `:linger` - how many milliseconds `close/1` waits for the queue to empty. Defaults to 5,000.
    * `:sysex_rate` - the rate of SysEx in bytes a second, or `:infinity` for no limit. To keep to
      it, an output sends a long SysEx in pieces. Defaults to `:auto`, which is 3,125 to hardware,
      the speed of the line on the `:serial` backend, and unlimited to another program. A `:midir`
      port on Windows counts as hardware, and so does a network peer that is not on the loopback
      interface.
    * `:sysex_gap` - the pause after each SysEx in milliseconds, up to 60,000. Defaults to 0.

  Both `:send_timeout` and `:linger` start again each time a piece of SysEx is sent, unless they
  are 0.
  """
  @spec open_output(target, [output_option] | :midiio.output_options()) :: {:ok, output} | error
  @spec open_output(target, [port_option, ...]) :: {:ok, output} | error
  @spec open_output(target, [network_option, ...]) :: {:ok, output} | error
  def open_output(target, options \\ []), do: :midiio.open_output(target, to_map(options))

  @doc "Like `open_output/2`, but returns the output or raises `Midiio.Error`."
  @spec open_output!(target, [output_option] | :midiio.output_options()) :: output
  @spec open_output!(target, [port_option, ...]) :: output
  @spec open_output!(target, [network_option, ...]) :: output
  def open_output!(target, options \\ []),
    do: unwrap!(open_output(target, options), {:output, target, options})

  @doc """
  Closes a port or a track. Closing it again is harmless.

  An output first sends the messages that it has accepted, and waits at most `:linger` for that. It
  drops the scheduled messages, except that it immediately sends those that end a note or a pedal
  that is on. A track releases its notes. Without Windows MIDI Services, Windows also resets a
  device when it is closed.

      iex> out = Midiio.open_output!({:virtual, "Keys"}, backend: Midiio.loopback())
      iex> Midiio.close(out)
      :ok
      iex> Midiio.send(out, :start)
      {:error, :not_open}
  """
  @spec close(reference) :: :ok
  defdelegate close(port), to: :midiio

  @doc """
  Returns the open ports that the caller owns. In IEx, use it to find a port whose variable you
  have lost.

      iex> out = Midiio.open_output!({:virtual, "Keys"}, backend: Midiio.loopback())
      iex> out in Midiio.opened()
      true
  """
  @spec opened() :: [reference]
  defdelegate opened, to: :midiio

  @doc """
  Makes a process on this node the owner of a port or a track. The port's messages that are waiting
  in the caller's mailbox are moved to the new owner.

  A `{:midi, message}` doesn't name its port. Such messages are therefore moved only if the caller
  has no other input in that format, and no subscription to a supervised port. With
  `format: :full`, the messages are always moved.

      iex> out = Midiio.open_output!({:virtual, "Keys"}, backend: Midiio.loopback())
      iex> {:ok, agent} = Agent.start_link(fn -> nil end)
      iex> Midiio.controlling_process(out, agent)
      :ok
      iex> Midiio.controlling_process(out, self())
      {:error, :not_owner}
  """
  @spec controlling_process(input | output, pid) :: :ok | error
  defdelegate controlling_process(port, pid), to: :midiio

  @doc "Like `controlling_process/2`, but raises `Midiio.Error` on an error."
  @spec controlling_process!(input | output, pid) :: :ok
  def controlling_process!(port, pid), do: unwrap!(controlling_process(port, pid), port)

  @doc """
  Returns a map of the device, state and counters of a port, a track or a supervised port. It also
  works after the port has closed.

      iex> out = Midiio.open_output!({:virtual, "Keys"}, backend: Midiio.loopback())
      iex> Midiio.send!(out, {:note_on, 0, 60, 100})
      iex> out |> Midiio.info() |> Map.take([:name, :state, :messages, :sounding])
      %{name: "Keys", state: :connected, messages: 1, sounding: [{0, 60}]}

  The map has the keys that `inputs/1` lists, and these:

    * `:state` - `:connected`, `:disconnected`, `:closed` or `:owner_exited`. It is `:not_found`
      for a name that no supervised port has.
    * `:open`, `:connected` - whether the port is open, and whether it has its device.
    * `:owner` - the process that owns the port.
    * `:messages`, `:bytes` - how much the port has sent or received.
    * `:queued` - how many messages are waiting in its queue.
    * `:drops`, `:drops_by_reason` - how many messages were dropped, in all and for each reason.
    * `:sysex_progress` - `:none`, or `{bytes, total}` during a SysEx. An input's total is
      `:unknown`.

  An input also has the current values of the options of `setopts/2`. An output also has these:

    * `:scheduled` - how many messages are scheduled.
    * `:backlog` - how many milliseconds it will take to send the queue.
    * `:max_sysex` - the largest SysEx that it can send.
    * `:sounding` - the notes that have been started and not ended since the device connected, as a
      sorted list of `{channel, note}`.
    * `:max_lateness` - the longest that a message has been late, in nanoseconds. A message is late
      from when it is sent or due until the backend takes it. SysEx doesn't count, because it is
      paced on purpose.

  A network port also has `:udp_port`, which is its local UDP port, and `:peers`, a list of the peers
  that are in session. Each is a map with these keys:

    * `:name` - the name that the peer gave.
    * `:address` - its address and UDP port, such as `"127.0.0.1:5004"`.
    * `:round_trip` - the time to the peer and back in nanoseconds, or `:unknown`.
    * `:lost` - how many of its datagrams went missing, or on `:netmidi2` its numbered commands.
    * `:recovered` - how many of those were repaired exactly.

  A track has its own `:sounding` and `:max_lateness`, and those of an output include its tracks. It
  also has `:late`, which counts the messages that `open_track/2` calls late, from 0 again when a
  supervised output reconnects.

  A supervised port's counters start again at each connection, so it also has `:totals`: a map of
  its `:messages`, `:bytes`, `:drops` and `:reconnects` since it started. While it is without its
  device, it has only `:state`, `:open`, `:connected`, `:direction` and `:totals`, and on an output
  `:sounding` and `:max_lateness`. Its `:sounding` is then `[]`, whatever the device may still be
  playing. A port that is `:not_found`, as it is during a restart, has no `:sounding`.
  """
  @spec info(input | output) :: %{atom => term}
  defdelegate info(port), to: :midiio

  ## Sending

  @doc """
  Sends exactly one complete message, given as a term of `Midiio.Message` or as bytes. The bytes are
  sent unchanged. The caller waits only while the port's queue is full.

      iex> out = Midiio.open_output!({:virtual, "Keys"}, backend: Midiio.loopback())
      iex> Midiio.send(out, {:note_on, 0, 60, 100})
      :ok
      iex> Midiio.send(out, <<0x80, 60, 0>>)
      :ok

  It raises `ArgumentError` if a field is out of range, or if the bytes are not one valid message.

  While a supervised output is without its device, the result is `{:error, :disconnected}`, and the
  message is not kept for later.
  """
  @spec send(output, message) :: :ok | error
  defdelegate send(output, message), to: :midiio

  @doc """
  Like `send/2`, but raises `Midiio.Error` on an error. A process that must outlive an unplugged
  device should call `send/2` instead.
  """
  @spec send!(output, message) :: :ok
  def send!(output, message), do: unwrap!(send(output, message), output)

  @doc """
  Checks all the messages, and then sends them in order.

  The messages are given to the port in batches of up to 256 messages or 16 KiB. So if a longer list
  fails with `:timeout` or `:disconnected`, its earlier batches have already been sent.

      iex> out = Midiio.open_output!({:virtual, "Keys"}, backend: Midiio.loopback())
      iex> Midiio.send_many(out, for(note <- [60, 64, 67], do: {:note_on, 0, note, 100}))
      :ok
  """
  @spec send_many(output, [message]) :: :ok | error
  defdelegate send_many(output, messages), to: :midiio

  @doc "Like `send_many/2`, but raises `Midiio.Error` on an error."
  @spec send_many!(output, [message]) :: :ok
  def send_many!(output, messages), do: unwrap!(send_many(output, messages), output)

  @doc """
  Schedules a message for a time, which is a value of `System.monotonic_time(:nanosecond)`.

  `Process.send_after/3` counts whole milliseconds, and fires late under load. This function keeps
  time outside the VM, so give it each message a little early. Messages with equal times keep their
  order, and a time in the past means now. To schedule MIDI 2.0 packets, pass `{:ump, packets}`.

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Synth"}, backend: backend, decode: true)
      iex> out = Midiio.open_output!("Synth", backend: backend)
      iex> in_10_ms = System.monotonic_time(:nanosecond) + 10_000_000
      iex> Midiio.send_at(out, in_10_ms, {:note_on, 0, 60, 100})
      :ok
      iex> receive do: ({:midi, message} -> message)
      {:note_on, 0, 60, 100}

  A time between 1 and 200 years ahead raises `ArgumentError`, because it comes from using the wrong
  unit or the wrong clock. On a 32-bit VM, whose clock starts at 0, a wrong unit gives a time in the
  past instead.
  """
  @spec send_at(output, time, message) :: :ok | error
  defdelegate send_at(output, time, message), to: :midiio

  @doc "Like `send_at/3`, but raises `Midiio.Error` on an error."
  @spec send_at!(output, time, message) :: :ok
  def send_at!(output, time, message), do: unwrap!(send_at(output, time, message), output)

  @doc """
  Schedules a message as `send_at/3` does, for a number of milliseconds from now. The delay may be
  an integer or a float.

      iex> out = Midiio.open_output!({:virtual, "Keys"}, backend: Midiio.loopback())
      iex> Midiio.send!(out, {:note_on, 0, 60, 100})
      iex> Midiio.send_after(out, 62.5, {:note_off, 0, 60, 0})
      :ok
  """
  @spec send_after(output, number, message) :: :ok | error
  defdelegate send_after(output, delay, message), to: :midiio

  @doc "Like `send_after/3`, but raises `Midiio.Error` on an error."
  @spec send_after!(output, number, message) :: :ok
  def send_after!(output, delay, message), do: unwrap!(send_after(output, delay, message), output)

  @doc """
  Sends Universal MIDI Packets, which `Midiio.Ump` describes.

  An output that was opened with `wire: :ump` sends them unchanged. Any other output converts them
  to MIDI 1.0. In that case the packets of one SysEx may be spread over several calls, and packets
  that have no MIDI 1.0 form are reported to the owner as drops. Utility packets are left out with
  no report.

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Synth"}, backend: backend, decode: true)
      iex> out = Midiio.open_output!("Synth", backend: backend)
      iex> Midiio.send_ump(out, Midiio.Ump.encode({:midi2, 0, {:note_on, 0, 60, 0xFFFF, 0, 0}}))
      :ok
      iex> receive do: ({:midi, message} -> message)
      {:note_on, 0, 60, 127}
  """
  @spec send_ump(output, iodata) :: :ok | error
  defdelegate send_ump(output, packets), to: :midiio

  @doc "Like `send_ump/2`, but raises `Midiio.Error` on an error."
  @spec send_ump!(output, iodata) :: :ok
  def send_ump!(output, packets), do: unwrap!(send_ump(output, packets), output)

  @doc """
  Waits until all the queued and scheduled messages have been sent. The time-out is in milliseconds.

      iex> out = Midiio.open_output!({:virtual, "Keys"}, backend: Midiio.loopback())
      iex> Midiio.send_after!(out, 10, :stop)
      iex> Midiio.drain(out, 5000)
      :ok
  """
  @spec drain(output, timeout) :: :ok | error
  defdelegate drain(output, timeout), to: :midiio

  @doc "Like `drain/2`, but raises `Midiio.Error` on an error."
  @spec drain!(output, timeout) :: :ok
  def drain!(output, timeout), do: unwrap!(drain(output, timeout), output)

  ## Ending notes

  @doc """
  Opens a track, which is one sender's handle on an output. You can pass a track to any function
  that takes an output.

  A track has its own schedule, notes and pedals. It ends when it is closed, when the caller exits,
  or when the caller's node is disconnected. Its schedule is then dropped and its notes are
  *released*: midiio sends their note-offs, except for those that another track or the output
  itself still holds. So open a track in each process that plays notes, and no crash leaves one
  hanging:

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Synth"}, backend: backend, decode: true)
      iex> out = Midiio.open_output!("Synth", backend: backend)
      iex> spawn(fn ->
      ...>   {:ok, track} = Midiio.open_track(out)
      ...>   Midiio.send!(track, {:note_on, 1, 36, 100})
      ...> end)
      iex> receive do: ({:midi, {:note_off, 1, note, _velocity}} -> note)
      36

  A supervised output must have started, but it need not have its device. Its tracks, on this node
  or another, survive its reconnections and restarts.

  ## Options

    * `:reset_controllers` - whether a release also resets the pitch bend, modulation, expression,
      channel pressure, portamento switch and soft pedal that this track has changed. Defaults to
      `false`, because programs also use pitch bend for tuning and for motor faders.
    * `:late` - whether to `:play` or to `:skip` a scheduled note-on or `:clock` message that is
      over 250 ms past its time when its turn comes, as after a stall. All other messages are always
      sent. A skipped message is not reported as a drop, and counts as sent for `unschedule/1` and
      `drain/2`. Defaults to `:play`.
  """
  @spec open_track(output, track_options) :: {:ok, track} | error
  def open_track(output, options \\ []), do: :midiio.open_track(output, to_map(options))

  @doc "Like `open_track/2`, but returns the track or raises `Midiio.Error`."
  @spec open_track!(output, track_options) :: track
  def open_track!(output, options \\ []), do: unwrap!(open_track(output, options), output)

  @doc """
  Drops the scheduled messages, as `unschedule/1` does, and releases the notes that are on.

  It also releases the sustain, sostenuto and hold 2 pedals. A key gets one note-off for each
  note-on that has not had one, up to 4. On an output, it applies to all the output's tracks too.

      iex> backend = Midiio.loopback()
      iex> Midiio.open_input!({:virtual, "Synth"}, backend: backend, decode: true)
      iex> out = Midiio.open_output!("Synth", backend: backend)
      iex> Midiio.send!(out, {:note_on, 0, 60, 100})
      iex> Midiio.cancel(out)
      :ok
      iex> receive do: ({:midi, {:note_off, 0, note, _velocity}} -> note)
      60
  """
  @spec cancel(output) :: :ok
  defdelegate cancel(output), to: :midiio

  @doc """
  Drops the scheduled messages, and releases no notes. It returns how many messages it dropped,
  which tells a sequencer exactly which ones to schedule again.

  It also drops scheduled messages that are already due but still wait in the queue, as happens on a
  slow line. It does not drop a message that is partly sent, or one whose time had already passed
  when it was given to an idle port.

      iex> out = Midiio.open_output!({:virtual, "Keys"}, backend: Midiio.loopback())
      iex> Midiio.send_after!(out, 60_000, :stop)
      iex> Midiio.unschedule(out)
      {:ok, 1}
  """
  @spec unschedule(output) :: {:ok, non_neg_integer} | error
  defdelegate unschedule(output), to: :midiio

  @doc "Like `unschedule/1`, but returns the count or raises `Midiio.Error`."
  @spec unschedule!(output) :: non_neg_integer
  def unschedule!(output), do: unwrap!(unschedule(output), output)

  @doc """
  Calls `cancel/1`, and then silences all 16 channels, including notes that other programs started.

  It sends controllers 64 (sustain), 120 (all sound off) and 123 (all notes off), and then 66
  (sostenuto) and 69 (hold 2). It also centres the pitch bend.

      iex> out = Midiio.open_output!({:virtual, "Keys"}, backend: Midiio.loopback())
      iex> Midiio.panic(out)
      :ok
  """
  @spec panic(output) :: :ok | error
  defdelegate panic(output), to: :midiio

  @doc "Like `panic/1`, but raises `Midiio.Error` on an error."
  @spec panic!(output) :: :ok
  def panic!(output), do: unwrap!(panic(output), output)

  ## Receiving

  @doc """
  Changes the options of an open input.

  You can change `:active`, `:format`, `:decode`, `:ignore`, `:channels`, `:max_queue`,
  `:sysex_timeout`, `:sysex` and `:ump`, which `open_input/2` describes. A number for `:active` is
  added to the remaining credit.

      iex> input = Midiio.open_input!({:virtual, "Pads"}, backend: Midiio.loopback(), active: 10)
      iex> Midiio.setopts(input, active: 100, channels: [9])
      :ok
      iex> Midiio.info(input).active
      110

  It also takes a supervised input, even while its device is away. The change then applies to all
  its subscribers, and lasts through reconnections and crashes. A supervised input is always active.
  """
  @spec setopts(input | server, [input_option] | :midiio.input_options()) :: :ok | error
  def setopts(input, options \\ []), do: :midiio.setopts(input, to_map(options))

  @doc "Like `setopts/2`, but raises `Midiio.Error` on an error."
  @spec setopts!(input | server, [input_option] | :midiio.input_options()) :: :ok
  def setopts!(input, options \\ []), do: unwrap!(setopts(input, options), input)

  @doc """
  Takes the oldest message from a passive input, and returns it with its time. If there is none, it
  waits for at most the time-out, which is in milliseconds.

      iex> backend = Midiio.loopback()
      iex> input = Midiio.open_input!({:virtual, "Synth"}, backend: backend, active: false)
      iex> Midiio.send!(Midiio.open_output!("Synth", backend: backend), :start)
      iex> {:ok, <<0xFA>>, _time} = Midiio.recv(input, 5000)
      iex> Midiio.recv(input, 0)
      {:error, :timeout}

  An active input has no messages to take. The first call on an input with `active: true` logs a
  warning.
  """
  @spec recv(input, timeout) :: {:ok, binary | Midiio.Message.t(), time} | error
  defdelegate recv(input, timeout), to: :midiio

  @doc "Like `recv/2`, but returns `{message, time}` or raises `Midiio.Error`."
  @spec recv!(input, timeout) :: {binary | Midiio.Message.t(), time}
  def recv!(input, timeout), do: unwrap!(recv(input, timeout), input)

  @doc """
  Returns a lazy stream of an input's messages.

  The stream ends when the device is disconnected, or after `:timeout` milliseconds of silence. A
  SysEx that is still arriving doesn't count as silence. With `format: :full`, each item is
  `{message, time}`. The other options are those of `open_input/2`.

  If the source is a target, the stream opens an input when it starts and closes it when it ends.
  Dropped messages are logged as warnings.

  If the source is an open input, the stream first yields that input's messages from the caller's
  mailbox. When the stream ends, it restores the input's options.

      iex> backend = Midiio.loopback()
      iex> input = Midiio.open_input!({:virtual, "Synth"}, backend: backend)
      iex> Midiio.send_many!(Midiio.open_output!("Synth", backend: backend), [:start, :clock])
      iex> input |> Midiio.stream(decode: true) |> Enum.take(2)
      [:start, :clock]
  """
  @spec stream(target | input, [stream_option] | map) :: Enumerable.t()
  @spec stream(target | input, [port_option, ...]) :: Enumerable.t()
  @spec stream(target | input, [network_option, ...]) :: Enumerable.t()
  def stream(source, options \\ []), do: Midiio.InputStream.new(source, to_map(options))

  @doc """
  Subscribes the caller to a supervised port, which is a `Midiio.Port`.

  The caller receives the messages and events that `open_input/2` lists, with the port's name in
  place of the port. It also receives `{:midi_event, name, :connected}` whenever the port finds its
  device. You can subscribe before the port has started, and the subscription survives restarts and
  network splits.

      iex> Midiio.subscribe(:pedals)
      :ok
      iex> options = [name: :pedals, direction: :input, target: {:virtual, "Pedals"}]
      iex> {:ok, _pid} = Midiio.Port.start_link([backend: Midiio.loopback()] ++ options)
      iex> receive do: ({:midi_event, :pedals, event} -> event)
      :connected

  A `{:midi, message}` doesn't name its port. To tell several inputs apart, start them with
  `format: :full`.
  """
  @spec subscribe(server) :: :ok | error
  defdelegate subscribe(server), to: :midiio

  @doc "Like `subscribe/1`, but raises `Midiio.Error` on an error."
  @spec subscribe!(server) :: :ok
  def subscribe!(server), do: unwrap!(subscribe(server), server)

  @doc """
  Subscribes the caller to a supervised port, as `subscribe/1` does, and returns whether the port
  currently has its device.

      iex> Midiio.subscribe(:faders, max_queue: 1000)
      {:ok, :disconnected}

  ## Options

    * `:max_queue` - limits the caller's mailbox. While the mailbox holds that many messages, new
      ones are dropped and reported as `:queue_full`. This is only for a port on the same node. By
      default there is no limit.
  """
  @spec subscribe(server, subscribe_options) :: {:ok, :connected | :disconnected} | error
  def subscribe(server, options), do: :midiio.subscribe(server, to_map(options))

  @doc "Like `subscribe/2`, but returns the port's state or raises `Midiio.Error`."
  @spec subscribe!(server, subscribe_options) :: :connected | :disconnected
  def subscribe!(server, options), do: unwrap!(subscribe(server, options), server)

  @doc """
  Ends the caller's subscription to a supervised port.

      iex> Midiio.subscribe!(:faders)
      iex> Midiio.unsubscribe(:faders)
      :ok
  """
  @spec unsubscribe(server) :: :ok
  defdelegate unsubscribe(server), to: :midiio

  ## Errors

  @doc """
  Returns a readable description of an error reason from any of midiio's modules, of a song's
  warning, or of a drop.

      iex> Midiio.format_error({:dropped, :sysex_aborted, 2})
      "2 dropped: a SysEx was cut off"

  ## Drops

  A drop is `{:dropped, why, count}`, with one of these reasons:

    * `:queue_full` - a passive input, a subscriber or a recorder was full.
    * `:overrun` - the system lost input or, on PipeWire, may have lost it. On ALSA and PipeWire
      the count is the number of overruns, not of messages.
    * `:malformed` - a message was cut off or had an undefined status, or stray data bytes arrived.
      A run of stray bytes counts once.
    * `:sysex_aborted`, `:sysex_timeout`, `:sysex_too_large` - no part of that SysEx was delivered.
    * `:receiver_stalled` - a receiver of the output stayed full for a second, and is skipped until
      it reads again.
    * `:send_failed` - a receiver refused the message, the device went, or `:linger` ran out.
    * `:untranslatable` - a Universal MIDI Packet has no form in MIDI 1.0.
    * `:incomplete` - in translation, a bank select or a data entry lacked its other half.
    * `:other_group` - a packet was for a group other than the selected one.
    * `:sysex_orphan` - a packet continued or ended a SysEx that had not started.
    * `:sysex_evicted` - too many SysEx messages were arriving as packets at once.
    * `:packet_lost` - a network packet was lost, and could not be repaired exactly. The count is of
      datagrams on `:rtpmidi`, and of the protocol's numbered commands on `:netmidi2`.
  """
  @spec format_error(term) :: String.t()
  def format_error(reason), do: reason |> :midiio.format_error() |> List.to_string()

  @doc """
  Describes an error as `format_error/1` does, but more precisely, because the subject says what the
  failed call was about.

  The subject is a port, a supervised port's name, or `{:file, path}`. For a port that failed to
  open, it is `{:input, target, options}` or `{:output, target, options}`.

      iex> input = Midiio.open_input!({:virtual, "Synth"}, backend: Midiio.loopback())
      iex> {:error, reason} = Midiio.send(input, :clock)
      iex> Midiio.format_error(reason, input)
      "the port is an input, and this needs an output"

  ## Reasons

    * `{:backend_unavailable, text}` - the backend can't be used. The text gives the cause and the
      fix.
    * `{:not_found, names}` - no port matches the target. The names are those of the existing ports.
    * `{:ambiguous, names}` - several ports match the target, and these are their names.
    * `{:open_failed, text}` - the system refused to open the port, as it does for a busy device,
      or a network peer refused the session.
    * `{:unsupported_status, byte}` - the status byte is F4, F5, F7, F9 or FD.
    * `{:too_large, max}` - the SysEx is larger than `:max_sysex`, or than the backend can carry.
    * `:not_open` - the port is closed or has the other direction, or no such supervised port
      exists.
    * `:disconnected` - the device has gone, or its node can't be reached.
    * `:timeout` - the call could not finish in the time allowed, or a network peer did not answer.
    * `:schedule_full` - the output can't hold any more scheduled messages.
    * `:not_owner` - the caller doesn't own the port.
    * `:noproc` - a clock or a player isn't there, or the process that was to become the owner
      isn't.
  """
  @spec format_error(term, term) :: String.t()
  def format_error(reason, {direction, target, options}) when is_list(options),
    do: format_error(reason, {direction, target, to_map(options)})

  def format_error(reason, subject),
    do: reason |> :midiio.format_error(subject) |> List.to_string()
end
