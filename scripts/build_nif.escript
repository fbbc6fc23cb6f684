#!/usr/bin/env escript
%% Builds the NIF and installs it in priv/. rebar3 and Mix both call this; it needs no shell.
-mode(compile).

main(_) ->
    Root = filename:dirname(filename:dirname(filename:absname(escript:script_name()))),
    Cargo = need("cargo", "Rust: install it from https://rustup.rs and put cargo on the PATH"),
    check_system(os:type()),
    Target = filename:absname(os:getenv("CARGO_TARGET_DIR", "target"), Root),
    Build = ["build", "--quiet", "--release", "--locked", "-p", "midiio_nif"],
    Options = [{cd, Root}, {env, pkg_config_path(Root)}],
    case run(Cargo, Build ++ ["--target-dir", Target], Options) of
        0 -> ok;
        _ -> fail("cargo could not build the NIF; its messages are above")
    end,
    {Built, Installed} = library_names(os:type()),
    install(filename:join([Target, "release", Built]), filename:join([Root, "priv", Installed])).

library_names({win32, _}) -> {"midiio_nif.dll", "midiio_nif.dll"};
library_names({unix, darwin}) -> {"libmidiio_nif.dylib", "midiio_nif.so"};
library_names({unix, _}) -> {"libmidiio_nif.so", "midiio_nif.so"}.

check_system({unix, linux}) ->
    Alsa = "ALSA's headers: install libasound2-dev and pkg-config (on Fedora, alsa-lib-devel)",
    PkgConfig = need(os:getenv("PKG_CONFIG", "pkg-config"), Alsa),
    run(PkgConfig, ["--exists", "alsa"], []) =:= 0 orelse fail(["the build needs ", Alsa]);
check_system(_) ->
    true.

%% .cargo/config.toml adds this folder too, but yields to a PKG_CONFIG_PATH that the user has set.
pkg_config_path(Root) ->
    Own = filename:join([Root, "native", "pkgconfig"]),
    [
        {"PKG_CONFIG_PATH", Own ++ ":" ++ Path}
     || Path <- [os:getenv("PKG_CONFIG_PATH")], Path =/= false
    ].

need(Program, What) ->
    case os:find_executable(Program) of
        false -> fail(["the build needs ", What]);
        Path -> Path
    end.

run(Program, Arguments, Options) ->
    Port = open_port({spawn_executable, Program}, [{args, Arguments}, exit_status, in | Options]),
    receive
        {Port, {exit_status, Status}} -> Status
    end.

%% By rename: writing into a library that a running VM has loaded crashes that VM.
install(Built, Installed) ->
    Fresh = Installed ++ "." ++ os:getpid(),
    Library = checked(file:read_file(Built), Built),
    case file:read_file(Installed) of
        {ok, Library} ->
            ok;
        _ ->
            checked(filelib:ensure_dir(Installed), Installed),
            checked(file:write_file(Fresh, Library), Fresh),
            checked(file:rename(Fresh, Installed), Installed)
    end.

checked(ok, _) -> ok;
checked({ok, Value}, _) -> Value;
checked({error, Reason}, Path) -> fail([Path, ": ", file:format_error(Reason)]).

fail(Sentence) ->
    io:format(standard_error, "midiio: ~ts.~n", [Sentence]),
    halt(1).
