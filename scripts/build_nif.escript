#!/usr/bin/env escript
%% Installs the NIF library for the target machine. It uses the package's prebuilt library if one is
%% suitable, and otherwise builds one with cargo. rebar3 and Mix both call this script, and it needs
%% no shell.
%%
%%   build_nif.escript [STAMP [FOLDER]]   installs into FOLDER (default priv), and writes the
%%                                        target's name to the file STAMP there
%%   build_nif.escript --fingerprint      prints the checksum of the Rust sources
-mode(compile).

-define(OLDEST_GLIBC, [2, 28]).
%% Each of these is a Cargo feature.
-define(OPTIONAL_BACKENDS, ["rtpmidi", "netmidi2"]).

main(["--fingerprint"]) ->
    io:format("~s~n", [fingerprint()]);
main([]) ->
    main(["built-for-any"]);
main([Stamp]) ->
    main([Stamp, filename:join(root(), "priv")]);
main([Stamp, Folder]) ->
    {Mode, Triple} = target(),
    Installed = filename:join(Folder, "midiio_nif" ++ extension(Triple)),
    OldStamps = filelib:wildcard("built-for-*", Folder),
    lists:foreach(fun(Old) -> file:delete(filename:join(Folder, Old)) end, OldStamps),
    delete_if_foreign(Installed, Triple),
    Library =
        case prebuilt(Mode, Triple) of
            {ok, Packaged} -> Packaged;
            {none, Why} -> from_source(Mode, Triple, Why)
        end,
    require(
        is_built_for(Library, Triple),
        ["cargo built for another machine than ", Triple, "; set CARGO_BUILD_TARGET"]
    ),
    install(Library, Installed),
    checked(file:write_file(filename:join(Folder, Stamp), Triple), Stamp).

%% If the build then fails, a release must not pick up a library for another machine.
delete_if_foreign(Path, Triple) ->
    case file:read_file(Path) of
        {ok, Library} ->
            case is_built_for(Library, Triple) of
                true -> ok;
                false -> file:delete(Path)
            end;
        {error, _} ->
            ok
    end.

root() -> filename:dirname(filename:dirname(filename:absname(escript:script_name()))).

%%% Finding the target triple

%% Returns `{host | cross, Triple}'. Cargo's own variable comes first, then those that Nerves sets,
%% and then the prefix of a cross-compiler's tools.
target() ->
    Nerves = [env(Name) || Name <- ["TARGET_ARCH", "TARGET_OS", "TARGET_ABI"]],
    case {env("CARGO_BUILD_TARGET"), Nerves, filename:basename(env("CROSSCOMPILE"))} of
        {[_ | _] = Triple, _, _} ->
            {cross, Triple};
        {_, [[_ | _] = Arch, [_ | _] = System, Abi], Tools} ->
            Hints = [env("TARGET_CPU"), Tools, filename:basename(env("CC"))],
            {cross, triple(Arch, lists:concat([System, "-", Abi, "-", Tools]), Hints)};
        {_, _, [_ | _] = Tools} ->
            {cross, triple(hd(string:split(Tools, "-")), Tools, [])};
        _ ->
            {host, host(os:type())}
    end.

host({win32, _}) ->
    "x86_64-pc-windows-gnu";
host(_) ->
    [Arch, Rest] = string:split(erlang:system_info(system_architecture), "-"),
    case Arch of
        "arm" ++ _ -> triple(Arch, Rest, [os:cmd("uname -m")]);
        _ -> triple(Arch, Rest, [])
    end.

%% Translates a GNU-style target to Rust's name for it. `Hints' are strings that may name the
%% version of a 32-bit ARM processor.
triple(Arch, Rest, Hints) ->
    Machine =
        case Arch of
            "arm64" -> "aarch64";
            "amd64" -> "x86_64";
            "riscv64" -> "riscv64gc";
            "x86" -> "i686";
            "arm" ++ _ ->
                if_contains([Arch | Hints], ["armv6", "arm1176", "armv5", "arm9"], "arm", "armv7");
            _ -> Arch
        end,
    Float =
        case Machine of
            "arm" ++ _ -> if_contains(Rest, ["hf"], "eabihf", "eabi");
            _ -> ""
        end,
    Linux = ["-unknown-linux-", if_contains(Rest, ["musl"], "musl", "gnu"), Float],
    Other = if_contains(Rest, ["mingw", "windows"], "-pc-windows-gnu", ["-" | Rest]),
    System =
        if_contains(Rest, ["linux"], Linux, if_contains(Rest, ["darwin"], "-apple-darwin", Other)),
    lists:flatten([Machine, System]).

if_contains(Text, Parts, Yes, No) ->
    case lists:any(fun(Part) -> contains(Text, Part) end, Parts) of
        true -> Yes;
        false -> No
    end.

contains(Text, Part) -> string:find(Text, Part) =/= nomatch.

extension(Triple) -> if_contains(Triple, ["windows"], ".dll", ".so").

%% Checks the file format and the machine code in the library's ELF, PE or Mach-O header. For an
%% architecture that is not listed here, only the format is checked.
is_built_for(Library, Triple) ->
    Known = #{
        "x86_64" => [{elf, 62}, {pe, 16#8664}, {mach, 16#1000007}],
        "aarch64" => [{elf, 183}, {pe, 16#AA64}, {mach, 16#100000C}],
        "armv7" => [{elf, 40}],
        "arm" => [{elf, 40}],
        "i686" => [{elf, 3}, {pe, 16#14C}],
        "riscv64gc" => [{elf, 243}]
    },
    Format = if_contains(Triple, ["windows"], pe, if_contains(Triple, ["darwin"], mach, elf)),
    {Found, _} = Header = header(Library),
    Found =:= Format andalso
        lists:member(Header, maps:get(hd(string:split(Triple, "-")), Known, [Header])).

header(<<127, "ELF", _:14/binary, Machine:16/little, _/binary>>) -> {elf, Machine};
header(<<16#FEEDFACF:32/little, Machine:32/little, _/binary>>) -> {mach, Machine};
header(<<"MZ", _:58/binary, At:32/little, _/binary>> = Library) when byte_size(Library) > At + 6 ->
    {pe, binary:decode_unsigned(binary:part(Library, At + 4, 2), little)};
header(_) -> {unknown, 0}.

%%% Using a prebuilt library

prebuilt(Mode, Triple) ->
    Folder = filename:join(root(), "prebuilt"),
    Name = lists:flatten(string:replace(Triple, "windows-msvc", "windows-gnu")),
    Path = filename:join([Folder, Name, "midiio_nif" ++ extension(Triple)]),
    Manifest =
        case file:consult(filename:join(Folder, "manifest")) of
            {ok, Terms} -> Terms;
            {error, _} -> []
        end,
    Checks = [
        {fun() -> lists:member(env("MIDIIO_FROM_SOURCE"), ["", "0", "false"]) end,
            "MIDIIO_FROM_SOURCE is set"},
        {fun() -> feature_flags() =:= [] end, "MIDIIO_WITHOUT is set"},
        {fun() -> lists:keymember(Name, 1, Manifest) end,
            ["this copy has no library for ", Triple]},
        {fun() -> lists:member({sources, fingerprint()}, Manifest) end,
            "the packaged library was built from other sources"},
        {fun() -> lists:member({Name, digest(read_or_empty(Path))}, Manifest) end,
            "the packaged library is damaged"},
        {fun() -> Mode =:= cross orelse glibc(os:type()) >= ?OLDEST_GLIBC end,
            "the packaged library needs glibc 2.28"}
    ],
    case lists:dropwhile(fun({Check, _}) -> Check() end, Checks) of
        [] -> {ok, read_or_empty(Path)};
        [{_, Why} | _] -> {none, Why}
    end.

read_or_empty(Path) ->
    case file:read_file(Path) of
        {ok, Bytes} -> Bytes;
        {error, _} -> <<>>
    end.

glibc({unix, linux}) ->
    Output = os:cmd("getconf GNU_LIBC_VERSION"),
    case re:run(Output, "^glibc (\\d+)\\.(\\d+)", [{capture, all_but_first, list}]) of
        {match, Numbers} -> lists:map(fun erlang:list_to_integer/1, Numbers);
        nomatch -> ?OLDEST_GLIBC
    end;
glibc(_) ->
    ?OLDEST_GLIBC.

fingerprint() ->
    Patterns = ["Cargo.{toml,lock}", "native/midiio_*/Cargo.toml", "native/midiio_*/src/**/*.rs"],
    Files = lists:sort(lists:append([filelib:wildcard(Pattern, root()) || Pattern <- Patterns])),
    digest([[File, 0, read_or_empty(filename:join(root(), File))] || File <- Files]).

%% MD5 is enough, because this detects mistakes and not attacks, and it needs no crypto application.
digest(Data) -> binary_to_list(binary:encode_hex(erlang:md5(Data))).

%%% Building from source

from_source(Mode, Triple, Why) ->
    Rust = ["Rust: install it from https://rustup.rs and put cargo on the PATH (", Why, ")"],
    Cargo = require_program("cargo", Rust),
    Environment = lists:append([pkg_config(Mode, Triple), musl(Triple), linker(Mode, Triple)]),
    Target = filename:absname(os:getenv("CARGO_TARGET_DIR", "target"), root()),
    TargetFlags =
        case Mode of
            cross -> ["--target", require_rust_std(Triple)];
            host -> []
        end,
    %% Only the first build for a target is announced and shows its progress.
    Marker = filename:join(Target, "midiio-built-" ++ Triple),
    Quiet =
        case filelib:is_file(Marker) of
            true ->
                ["--quiet"];
            false ->
                say([Why, ", so cargo builds the NIF, which takes some minutes"]),
                []
        end,
    Build = ["build", "--release", "--locked", "-p", "midiio_nif", "--target-dir", Target],
    Report = ["--message-format", "json-render-diagnostics"],
    Path = "\"filenames\":\\[\"([^\"]*midiio_nif\\.(?:so|dll|dylib))\"",
    Arguments = lists:append([Build, feature_flags(), TargetFlags, Quiet, Report]),
    case run(Cargo, Arguments, [{cd, root()}, {env, Environment}]) of
        {0, Output} ->
            {match, [Escaped]} = re:run(Output, Path, [{capture, [1], binary}]),
            Built = binary:replace(Escaped, <<"\\\\">>, <<"\\">>, [global]),
            _ = file:write_file(Marker, ""),
            checked(file:read_file(Built), Built);
        _ ->
            fail(["cargo could not build the NIF for ", Triple, "; its messages are above"])
    end.

%% Returns cargo's flags for leaving out the backends that MIDIIO_WITHOUT names.
feature_flags() ->
    Unwanted = lists:usort(string:lexemes(env("MIDIIO_WITHOUT"), ", ")),
    require(
        Unwanted -- ?OPTIONAL_BACKENDS =:= [],
        ["MIDIIO_WITHOUT may name only " | lists:join(" and ", ?OPTIONAL_BACKENDS)]
    ),
    case Unwanted of
        [] -> [];
        _ -> ["--no-default-features" | ["--features=" ++ B || B <- ?OPTIONAL_BACKENDS -- Unwanted]]
    end.

require_rust_std(Triple) ->
    Rustc = require_program(os:getenv("RUSTC", "rustc"), "rustc on the PATH"),
    Question = ["--print", "target-libdir", "--target", Triple],
    {Status, Folder} = run(Rustc, Question, [stderr_to_stdout]),
    IsInstalled = Status =:= 0 andalso filelib:is_dir(string:trim(Folder)),
    require(
        IsInstalled orelse env("CARGO_UNSTABLE_BUILD_STD") =/= "",
        ["the build needs Rust's library for the target: run `rustup target add ", Triple, "`"]
    ),
    Triple.

%% Returns the environment that pkg-config needs for the build.
pkg_config(Mode, Triple) ->
    IsForeign = Mode =:= cross andalso Triple =/= host(os:type()),
    case contains(Triple, "linux") of
        true -> require_alsa_headers(IsForeign, Triple);
        false -> ok
    end,
    case IsForeign of
        true -> pkg_config_path() ++ [{"PKG_CONFIG_ALLOW_CROSS", "1"}];
        false -> pkg_config_path()
    end.

%% .cargo/config.toml sets PKG_CONFIG_PATH to this folder, but only if the user has not set it.
pkg_config_path() ->
    case env("PKG_CONFIG_PATH") of
        "" -> [];
        Path -> [{"PKG_CONFIG_PATH", filename:join([root(), "native", "pkgconfig"]) ++ ":" ++ Path}]
    end.

require_alsa_headers(IsForeign, Triple) ->
    CrossSettings =
        ["PKG_CONFIG_SYSROOT_DIR", "PKG_CONFIG_LIBDIR", "PKG_CONFIG", "PKG_CONFIG_ALLOW_CROSS"],
    require(
        not IsForeign orelse lists:any(fun(Name) -> env(Name) =/= "" end, CrossSettings),
        ["the build needs the ALSA headers of ", Triple, ": set PKG_CONFIG_LIBDIR to them"]
    ),
    Alsa = "ALSA's headers: install libasound2-dev and pkg-config (on Fedora, alsa-lib-devel)",
    PkgConfig = require_program(os:getenv("PKG_CONFIG", "pkg-config"), Alsa),
    {Status, _} = run(PkgConfig, ["--exists", "alsa"], []),
    require(Status =:= 0, ["the build needs ", Alsa]).

%% By default Rust links musl statically, and then cannot produce a shared library.
musl(Triple) ->
    case contains(Triple, "musl") of
        true -> [{"RUSTFLAGS", env("RUSTFLAGS") ++ " -C target-feature=-crt-static"}];
        false -> []
    end.

%% Tells cargo to link with the cross-compiler, unless the user has chosen a linker.
linker(host, _) ->
    [];
linker(cross, Triple) ->
    Words = lists:join("_", ["CARGO_TARGET" | string:lexemes(Triple, "-")] ++ ["LINKER"]),
    Name = string:uppercase(lists:flatten(Words)),
    Programs = [env("CC"), string:trim(env("CROSSCOMPILE"), trailing, "-") ++ "-gcc"],
    Found =
        [Path || [_ | _] = Program <- Programs, [_ | _] = Path <- [os:find_executable(Program)]],
    case {env(Name), Found} of
        {"", [Linker | _]} -> [{Name, Linker}];
        _ -> []
    end.

%%% Helpers

env(Name) -> os:getenv(Name, "").

require(true, _) -> ok;
require(false, Message) -> fail(Message).

require_program(Program, What) ->
    case os:find_executable(Program) of
        false -> fail(["the build needs ", What]);
        Path -> Path
    end.

run(Program, Arguments, Options) ->
    Settings = [{args, Arguments}, exit_status, in, binary | Options],
    collect_output(open_port({spawn_executable, Program}, Settings), <<>>).

collect_output(Port, Output) ->
    receive
        {Port, {data, More}} -> collect_output(Port, <<Output/binary, More/binary>>);
        {Port, {exit_status, Status}} -> {Status, Output}
    end.

%% The file is replaced by renaming, because writing into a library that a running VM has loaded
%% crashes that VM.
install(Library, Installed) ->
    Temporary = Installed ++ "." ++ os:getpid(),
    case file:read_file(Installed) of
        {ok, Library} ->
            ok;
        _ ->
            checked(filelib:ensure_dir(Installed), Installed),
            checked(file:write_file(Temporary, Library), Temporary),
            checked(file:rename(Temporary, Installed), Installed)
    end.

checked(ok, _) -> ok;
checked({ok, Value}, _) -> Value;
checked({error, Reason}, Path) -> fail([Path, ": ", file:format_error(Reason)]).

fail(Message) ->
    say(Message),
    halt(1).

say(Message) -> io:format(standard_error, "midiio: ~ts.~n", [Message]).
