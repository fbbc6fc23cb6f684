%% Tests the package that contains prebuilt libraries, by installing it into projects on a machine
%% that appears to have no Rust. Run it with `make test-package', which builds the package first.
-module(midiio_package_tests).
-include("../support/midiio_test.hrl").

-import(midiio_install_tests, [erlang_project/3, elixir_project/3, assert_played/1]).
-import(midiio_test, [assert_contains/2]).

-define(RASPBERRY_PI_ENV,
    "TARGET_ARCH=aarch64 TARGET_OS=linux TARGET_ABI=gnu CROSSCOMPILE=/x/aarch64-linux-gnu ").

package_test_() ->
    Scenarios = [
        fun rebar3_follows_the_target/1,
        fun mix_keeps_host_and_target_apart/1,
        fun mix_follows_the_target_in_one_build/1,
        fun an_unsuitable_library_is_never_installed/1,
        fun the_libraries_need_no_new_glibc/1,
        fun a_missing_alsa_library_is_explained/1
    ],
    {setup, fun() -> midiio_install_tests:unpack(["_build/prebuilt"]) end, fun(Dir) ->
        [
            midiio_test:isolate({midiio_install_tests:title(R), fun() -> R(Dir) end})
         || R <- Scenarios
        ]
    end}.

%% Runs a shell script with a PATH that has every program except Rust's.
sh(Dir, Script) ->
    Tools = filename:join(midiio_test:scratch_dir(), "bin"),
    ok = file:make_dir(Tools),
    [
        file:make_symlink(filename:join(Folder, Name), filename:join(Tools, Name))
     || Folder <- string:lexemes(os:getenv("PATH"), ":"),
        Name <- filelib:wildcard("*", Folder), re:run(Name, "^(cargo|rust)") =:= nomatch
    ],
    midiio_install_tests:sh(Dir, ["export PATH=", Tools, "; ! command -v cargo; ", Script]).

%% Reads the `e_machine' field of the installed library's ELF header.
library_architecture(Project, Pattern) ->
    [Library] = filelib:wildcard(Pattern ++ "/priv/*.so", Project),
    {ok, <<_:18/binary, Machine:16/little, _/binary>>} = file:read_file(Project ++ "/" ++ Library),
    maps:get(Machine, #{62 => x86_64, 183 => aarch64, 40 => arm}).

rebar3_follows_the_target(Dir) ->
    Source = ["{midiio, {git, \"file://", Dir, "/repository\", {branch, \"main\"}}}"],
    Project = erlang_project(Dir, "rebar3", Source),
    Play = "rebar3 compile && erl -noshell -pa _build/default/lib/*/ebin -s rig play",
    assert_played(sh(Project, Play)),
    sh(Project, "CARGO_BUILD_TARGET=armv7-unknown-linux-gnueabihf rebar3 release"),
    ?assertEqual(arm, library_architecture(Project, "_build/default/rel/rig/lib/midiio-*")),
    assert_played(sh(Project, Play)).

mix_keeps_host_and_target_apart(Dir) ->
    Project = elixir_project(Dir, "mix-path", "path: \"../midiio\""),
    assert_played(sh(Project, "mix run -e Rig.play")),
    sh(Project, ?RASPBERRY_PI_ENV "MIX_TARGET=rpi4 mix release"),
    ?assertEqual(aarch64, library_architecture(Project, "_build/rpi4_dev/rel/rig/lib/midiio-*")),
    assert_played(sh(Project, "mix run --no-compile --no-deps-check -e Rig.play")).

mix_follows_the_target_in_one_build(Dir) ->
    Project = elixir_project(Dir, "mix-git", ["git: \"file://", Dir, "/repository\""]),
    assert_played(sh(Project, "mix deps.get && mix run -e Rig.play")),
    sh(Project, ?RASPBERRY_PI_ENV "mix release"),
    ?assertEqual(aarch64, library_architecture(Project, "_build/dev/rel/rig/lib/midiio-*")),
    assert_played(sh(Project, "mix run -e Rig.play")).

an_unsuitable_library_is_never_installed(Dir) ->
    Build = " escript copy/scripts/build_nif.escript || echo failed",
    Fresh = "rm -rf copy; cp -a midiio copy; escript copy/scripts/build_nif.escript; ",
    [
        begin
            [ErrorLine, <<"failed">>] = sh(Dir, [Fresh, Change, Build]),
            assert_contains(ErrorLine, Expected),
            case IsForeign of
                true -> ?assertEqual([], filelib:wildcard("copy/priv/*", Dir));
                false -> ok
            end
        end
     || {Change, Expected, IsForeign} <- [
            {"TARGET_ARCH=arm TARGET_OS=linux TARGET_ABI=gnueabihf TARGET_CPU=arm1176jzf_s",
                "no library for arm-unknown-linux-gnueabihf", true},
            {"TARGET_ARCH=aarch64 TARGET_OS=linux TARGET_ABI=musl", "aarch64-unknown-linux-musl",
                true},
            {"MIDIIO_FROM_SOURCE=1", "MIDIIO_FROM_SOURCE", false},
            {"MIDIIO_WITHOUT=rtpmidi", "MIDIIO_WITHOUT is set", false},
            {"echo >>copy/native/midiio_core/src/lib.rs;", "other sources", false},
            {"echo >>copy/prebuilt/x86_64-unknown-linux-gnu/midiio_nif.so;", "damaged", false}
        ]
    ].

the_libraries_need_no_new_glibc(Dir) ->
    Lines = sh(Dir, "readelf -V midiio/prebuilt/*/*.so | grep -o 'GLIBC_2\\.[0-9]*' | cut -d. -f2"),
    ?assert(lists:max(lists:map(fun erlang:binary_to_integer/1, Lines)) =< 28).

a_missing_alsa_library_is_explained(Dir) ->
    Project = erlang_project(Dir, "no-alsa", "midiio"),
    Output = sh(Project, [
        "mkdir _checkouts lib && cp -a ../midiio _checkouts/ && rebar3 compile; ",
        ": >lib/libasound.so.2; ",
        "LD_LIBRARY_PATH=$PWD/lib erl -noshell -pa _build/default/*/*/ebin -s rig play || true"
    ]),
    assert_contains(Output, "install libasound2").
