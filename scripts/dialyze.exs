# Runs Dialyzer over lib/, and over sample calls that show whether its types are precise. It fails
# if there is a warning about lib/ or about a right call, or if there is none about a wrong call.
#
# Usage: elixir -pa EBIN scripts/dialyze.exs, where EBIN holds a build of midiio by Mix.
defmodule Dialyze do
  # In these calls, `any` is an argument of which Dialyzer knows nothing.
  @right [
    ~s|Midiio.open_input("Keys", [])|,
    ~s|Midiio.open_input("Keys", decode: true)|,
    ~s|Midiio.open_input!("Keys", backend: :jack)|,
    ~s|Midiio.open_input!("Keys", backend: Midiio.loopback(), decode: true, ignore: [:clock])|,
    ~s|Midiio.open_input("Keys", %{backend: :jack, decode: true})|,
    ~s|Midiio.open_output!({:virtual, "Out"}, client_name: "Rig", sysex_rate: :infinity)|,
    ~s|Midiio.open_output("[::1]:5004", secret: fn -> "x" end, user: {"ann", "x"})|,
    ~s|Midiio.stream("Keys", backend: :jack, timeout: 10)|,
    ~s|Midiio.send(Midiio.open_track!(:synth, reset_controllers: true), {:note_on, 0, 60, 100})|,
    ~s|Midiio.Port.start_link(name: :keys, direction: :input, target: "Keys", decode: true)|,
    ~s|Midiio.Port.child_spec([{:direction, :output}] ++ any)|,
    ~s|Midiio.Player.start_link(song: {:file, "a.mid"}, output: :synth, loop: {0, {:bar, 2}})|,
    ~s|Midiio.Clock.start_link(input: :keys, name: {:global, :clock})|,
    ~s|Midiio.Recorder.start_link(inputs: [:keys, "Pads"], tempo: 96)|
  ]

  # Dialyzer gives all the items of a list one type, so it accepts any keyword list that has a valid
  # entry. A wrong option beside right ones is therefore found only in a map.
  @wrong [
    ~s|Midiio.open_input("Keys", decod: true)|,
    ~s|Midiio.open_input!("Keys", decod: true)|,
    ~s|Midiio.open_input("Keys", linger: 0)|,
    ~s|Midiio.open_input("Keys", %{backend: :jack, decod: true})|,
    ~s|Midiio.open_output("Synth", decode: true)|,
    ~s|Midiio.open_output!("Synth", sysex_rate: :fast)|,
    ~s|Midiio.open_input({:virtual, "Stage"}, allow: :everyone)|,
    ~s|Midiio.setopts(any, backend: :jack)|,
    ~s|Midiio.stream("Keys", time_out: 10)|,
    ~s|Midiio.open_track(any, reset_controllers: 1)|,
    ~s|Midiio.subscribe(:keys, max_queue: 0)|,
    ~s|Midiio.Port.start_link(%{name: :keys, direction: :in, target: "Keys"})|,
    ~s|Midiio.Port.child_spec(%{name: :keys, direction: :in, target: "Keys"})|,
    ~s|Midiio.Player.start_link(%{song: any, output: :synth, looop: true})|,
    ~s|Midiio.Player.play(any, when: 0)|,
    ~s|Midiio.Clock.start_link(bpm: 96)|,
    ~s|Midiio.Player.seek(any, {:measure, 2})|,
    ~s|Midiio.Controller.new(%{pair: [1]})|,
    ~s|Midiio.Ump.from_bytes(any, protocol: :midi3)|
  ]

  @folder "_build/dialyze"
  # lib/ uses types of these modules, and may call none of their functions.
  @type_modules [:elixir, Enumerable, File, GenServer, IO, Path, String, Supervisor] ++
                  [Exception, Inspect.Algebra, Inspect.Opts, :file, :unicode]

  def main do
    File.mkdir_p!(@folder)
    {elixir, erlang} = Enum.split_with(midiio_modules(), &match?("Elixir." <> _, to_string(&1)))
    samples = for {call, index} <- Enum.with_index(@right ++ @wrong), do: compile(call, index)

    base_plt = plt(Enum.uniq(erlang ++ @type_modules ++ called_modules(elixir)) -- elixir)
    lib_plt = String.to_charlist(Path.join(@folder, "lib.plt"))
    add_to_plt = [analysis_type: :plt_add, init_plt: base_plt, output_plt: lib_plt]

    # The samples are analysed apart from lib/, as a user's code is. In one analysis with a function
    # that has two specs, Dialyzer would not report the calls that fit neither.
    warnings =
      analyse(Enum.map(elixir, &:code.which/1), add_to_plt) ++
        analyse(samples, init_plt: lib_plt)

    {expected, unexpected} =
      warnings |> Enum.reject(&unknown_outside_lib?/1) |> Enum.split_with(&(source(&1) in @wrong))

    missed = @wrong -- Enum.map(expected, &source/1)

    for warning <- unexpected,
        do: IO.write(:dialyzer.format_warning(warning, filename_opt: :fullpath))

    for call <- missed, do: IO.puts("Dialyzer accepts this wrong call: #{call}")
    if unexpected != [] or missed != [], do: System.halt(1)
  end

  defp analyse(files, options) do
    warnings = [:error_handling, :unknown, :unmatched_returns]

    :dialyzer.run(
      [files: files, warnings: warnings, get_warnings: true, check_plt: false] ++ options
    )
  end

  defp midiio_modules do
    :ok = Application.load(:midiio)
    Application.spec(:midiio, :modules)
  end

  defp called_modules(modules) do
    for module <- modules,
        {:ok, {_, [imports: imports]}} = :beam_lib.chunks(:code.which(module), [:imports]),
        {called, _function, _arity} <- imports,
        do: called
  end

  # The call is also given as the name of the module's source file, so that a warning names it.
  defp compile(call, index) do
    code = "defmodule Sample#{index} do def call(any), do: {any, #{call}} end"
    [{module, beam}] = Code.compile_string(code, call)
    path = Path.join(@folder, "#{module}.beam")
    File.write!(path, beam)
    String.to_charlist(path)
  end

  # The modules in the PLT name types of other modules, which are left out of it on purpose.
  defp unknown_outside_lib?({kind, {file, _line}, _message}),
    do: kind == :warn_unknown and not String.starts_with?(to_string(file), "lib/midiio")

  defp source({_kind, {file, _line}, _message}), do: Path.basename(file)

  # The PLT has only the modules that lib/ uses, because all of OTP and Elixir would take minutes.
  defp plt(modules) do
    files = modules |> Enum.map(&beam_file/1) |> Enum.sort()
    path = String.to_charlist(Path.join(@folder, "#{:erlang.phash2(files)}.plt"))

    if File.exists?(path),
      do: :dialyzer.run(analysis_type: :plt_check, init_plt: path),
      else: :dialyzer.run(analysis_type: :plt_build, output_plt: path, files: files)

    path
  end

  # `:code.which/1` has no answer for a module that is built into the VM.
  defp beam_file(module), do: :code.where_is_file(~c"#{module}.beam")
end

Dialyze.main()
