%% Tests each way to install midiio from source, with rebar3 and with Mix. Each test builds a small
%% project outside the checkout, which must send and receive a note. It needs Rust, Elixir and git:
%% run `make test-install'.
-module(midiio_install_tests).
-include("../support/midiio_test.hrl").

-define(NOTE, "note: <<144,60,100>>").

install_test_() ->
    Scenarios = [
        fun rebar3_from_git_and_its_release/1,
        fun rebar3_from_the_archive_by_path/1,
        fun mix_from_git_and_its_release/1,
        fun mix_from_the_archive_by_path/1,
        fun a_missing_build_tool_is_explained/1,
        fun a_rebuild_leaves_a_running_vm_alone/1
    ],
    {setup, fun() -> unpack([]) end, fun(Dir) ->
        [
            midiio_test:isolate({title(Scenario), fun() -> Scenario(Dir) end})
         || Scenario <- Scenarios
        ]
    end}.

title(Scenario) -> atom_to_list(element(2, erlang:fun_info(Scenario, name))).

%% Builds the package and unpacks it as `midiio' in a temporary folder, beside a copy named
%% `repository' that is a git repository. Returns the folder.
unpack(Libraries) ->
    Dir = midiio_test:scratch_dir(),
    [Archive] = sh(midiio_test:root(), ["escript scripts/package.escript " | Libraries]),
    ok = erl_tar:extract(
        filename:join(midiio_test:root(), binary_to_list(Archive)), [compressed, {cwd, Dir}]
    ),
    sh(Dir,
        "mv midiio-* midiio && cp -a midiio repository && cd repository "
        "&& git init -q -b main && git add . && "
        "git -c user.name=test -c user.email=test@example.com commit -qm midiio"),
    Dir.

%% The builds share one cargo folder and are not optimized, which saves minutes.
sh(Dir, Script) ->
    Target = filename:join([midiio_test:root(), "target", "install"]),
    Environment = [
        {"CARGO_TARGET_DIR", Target},
        {"CARGO_PROFILE_RELEASE_OPT_LEVEL", "0"},
        {"CARGO_PROFILE_RELEASE_LTO", "off"},
        {"MIX_ENV", false},
        {"REBAR_PROFILE", false}
    ],
    {0, Lines} = midiio_program:finish(
        midiio_program:start("sh", ["-ec", lists:flatten(Script)], [{cd, Dir}, {env, Environment}])
    ),
    Lines.

project(Dir, Name, Files) ->
    Project = filename:join(Dir, Name),
    Write = fun({File, Text}) ->
        Path = filename:join(Project, File),
        ok = filelib:ensure_dir(Path),
        ok = file:write_file(Path, Text)
    end,
    lists:foreach(Write, Files),
    Project.

%% Moves a release out of its project, deletes the project, and runs a command with no cargo on the
%% PATH.
in_release(Project, Release, Command) ->
    Moved = Project ++ "-release",
    ok = file:rename(filename:join(Project, Release), Moved),
    ok = file:del_dir_r(Project),
    sh("/", ["export PATH=/usr/bin:/bin; release=", Moved, "; ", Command]).

erlang_project(Dir, Name, Dependency) ->
    project(Dir, Name, [
        {
            "rebar.config",
            ["{deps, [", Dependency, "]}. {relx, [{release, {rig, \"1\"}, [rig]}, {mode, prod}]}."]
        },
        {
            "src/rig.app.src",
            "{application, rig, [{description, \"\"}, {vsn, \"1\"},"
            " {applications, [kernel, stdlib, midiio]}]}."
        },
        {"src/rig.erl",
            "-module(rig). -export([play/0]).\n"
            "play() ->\n"
            "    {ok, In} = midiio:open_input({virtual, \"In\"}, #{backend => loopback}),\n"
            "    {ok, Out} = midiio:open_output(midiio:info(In)),\n"
            "    ok = midiio:send(Out, <<144, 60, 100>>),\n"
            "    receive {midi, Note} -> io:format(\"note: ~w~n\", [Note]) end,\n"
            "    halt().\n"}
    ]).

elixir_project(Dir, Name, Source) ->
    project(Dir, Name, [
        {
            "mix.exs",
            [
                "defmodule Rig.MixProject do\nuse Mix.Project\n"
                "def project, do: [app: :rig, version: \"1.0.0\", deps: [{:midiio, ",
                Source,
                "}]]\nend\n"
            ]
        },
        {"lib/rig.ex",
            "defmodule Rig do\n"
            "  def play do\n"
            "    input = Midiio.open_input!({:virtual, \"In\"}, backend: :loopback)\n"
            "    Midiio.send!(Midiio.open_output!(Midiio.info(input)), <<144, 60, 100>>)\n"
            "    receive do: ({:midi, note} -> :io.format(\"note: ~w~n\", [note]))\n"
            "  end\n"
            "end\n"}
    ]).

assert_played(Lines) -> midiio_test:assert_contains(lists:last(Lines), ?NOTE).

rebar3_from_git_and_its_release(Dir) ->
    Project = erlang_project(Dir, "rebar3-git", [
        "{midiio, {git, \"file://", Dir, "/repository\", {branch, \"main\"}}}"
    ]),
    assert_played(
        sh(Project, "rebar3 compile && erl -noshell -pa _build/default/lib/*/ebin -s rig play")
    ),
    midiio_test:assert_contains(
        sh(Project, "_build/default/lib/midiio/bin/midiio doctor"), "loopback  works"
    ),
    %% A library that has gone missing is built again.
    sh(Project, "rm _build/default/lib/midiio/priv/*.so && rebar3 release"),
    Boot =
        "$release/erts-*/bin/erl -noshell -mode embedded "
        "-boot $release/releases/1/start -boot_var SYSTEM_LIB_DIR $release/lib -s rig play",
    assert_played(in_release(Project, "_build/default/rel/rig", Boot)).

rebar3_from_the_archive_by_path(Dir) ->
    Project = erlang_project(Dir, "rebar3-path", "midiio"),
    assert_played(
        sh(
            Project,
            "mkdir _checkouts && cp -a ../midiio _checkouts/ && rebar3 compile "
            "&& erl -noshell -pa _build/default/*/*/ebin -s rig play"
        )
    ).

mix_from_git_and_its_release(Dir) ->
    Project = elixir_project(Dir, "mix-git", ["git: \"file://", Dir, "/repository\""]),
    assert_played(
        sh(Project, "export MIX_ENV=prod && mix deps.get && mix release && mix run -e Rig.play")
    ),
    assert_played(in_release(Project, "_build/prod/rel/rig", "$release/bin/rig eval Rig.play")).

mix_from_the_archive_by_path(Dir) ->
    assert_played(
        sh(elixir_project(Dir, "mix-path", "path: \"../midiio\""), "mix run -e Rig.play")
    ).

a_missing_build_tool_is_explained(Dir) ->
    Build = "\"$(command -v escript)\" midiio/scripts/build_nif.escript || echo failed",
    [NoCargo, <<"failed">>] = sh(Dir, [
        "mkdir tools; for tool in erl dirname basename sed;"
        " do ln -s $(command -v $tool) tools/; done; PATH=$PWD/tools ",
        Build
    ]),
    midiio_test:assert_contains(NoCargo, "needs Rust: install it from"),
    [NoAlsa, <<"failed">>] = sh(Dir, ["PKG_CONFIG_LIBDIR=/nowhere ", Build]),
    midiio_test:assert_contains(NoAlsa, "install libasound2-dev").

a_rebuild_leaves_a_running_vm_alone(Dir) ->
    Library = filename:join(Dir, "midiio/priv/midiio_nif.so"),
    ok = filelib:ensure_dir(Library),
    ok = file:write_file(Library, "the loaded library"),
    {ok, Loaded} = file:open(Library, [read, binary]),
    sh(Dir, "escript midiio/scripts/build_nif.escript"),
    ?assertEqual({ok, <<"the loaded library">>}, file:read(Loaded, 100)),
    ?assertMatch({ok, <<127, "ELF", _/binary>>}, file:read_file(Library)),
    ?assertEqual([], [
        Line
     || Line <- sh(Dir, ["ldd ", Library]), string:find(Line, "jack") =/= nomatch
    ]).
