#!/usr/bin/env escript
%% Installs the NIF for the target: the package's own if one fits, and else one built from source.
%% rebar3 and Mix both call this; it needs no shell.
%%
%%   build_nif.escript [STAMP [FOLDER]]   into FOLDER (priv), with a file that marks the target
%%   build_nif.escript --fingerprint      prints what ties a library to these sources
-mode(compile).

-define(OLDEST_GLIBC, [2, 28]).

main(["--fingerprint"]) ->
    io:format("~s~n", [fingerprint()]);
main([]) ->
    main(["built-for-any"]);
main([Stamp]) ->
    main([Stamp, filename:join(root(), "priv")]);
main([Stamp, Folder]) ->
    {Choice, Triple} = target(),
    Installed = filename:join(Folder, "midiio_nif" ++ extension(Triple)),
    _ = [file:delete(filename:join(Folder, Old)) || Old <- filelib:wildcard("built-for-*", Folder)],
    %% If what follows fails, no release may pick up another machine's library.
    _ = [file:delete(Installed) || {ok, Old} <- [file:read_file(Installed)], not fits(Old, Triple)],
    Library =
        case prebuilt(Choice, Triple) of
            {ok, Packaged} -> Packaged;
            {none, Why} -> from_source(Choice, Triple, Why)
        end,
    fits(Library, Triple) orelse
        fail(["cargo built for another machine than ", Triple, "; set CARGO_BUILD_TARGET"]),
    install(Library, Installed),
    checked(file:write_file(filename:join(Folder, Stamp), Triple), Stamp).

root() -> filename:dirname(filename:dirname(filename:absname(escript:script_name()))).

%%% The target, as Rust names it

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
    triple(Arch, Rest, [os:cmd("uname -m") || "arm" ++ _ <- [Arch]]).

triple(Arch, Rest, Hints) ->
    Machine =
        case Arch of
            "arm64" -> "aarch64";
            "amd64" -> "x86_64";
            "riscv64" -> "riscv64gc";
            "x86" -> "i686";
            "arm" ++ _ ->
                pick([Arch | Hints], ["armv6", "arm1176", "armv5", "arm9"], "arm", "armv7");
            _ -> Arch
        end,
    Float = [pick(Rest, ["hf"], "eabihf", "eabi") || "arm" ++ _ <- [Machine]],
    Linux = ["-unknown-linux-", pick(Rest, ["musl"], "musl", "gnu"), Float],
    Other = pick(Rest, ["mingw", "windows"], "-pc-windows-gnu", ["-" | Rest]),
    System = pick(Rest, ["linux"], Linux, pick(Rest, ["darwin"], "-apple-darwin", Other)),
    lists:flatten([Machine, System]).

pick(Text, Parts, Yes, No) ->
    case lists:any(fun(Part) -> has(Text, Part) end, Parts) of
        true -> Yes;
        false -> No
    end.

has(Text, Part) -> string:find(Text, Part) =/= nomatch.

extension(Triple) -> pick(Triple, ["windows"], ".dll", ".so").

%% By the library's own header. A machine that is not named here is taken on trust.
fits(Library, Triple) ->
    Known = #{
        "x86_64" => [{elf, 62}, {pe, 16#8664}, {mach, 16#1000007}],
        "aarch64" => [{elf, 183}, {pe, 16#AA64}, {mach, 16#100000C}],
        "armv7" => [{elf, 40}],
        "arm" => [{elf, 40}],
        "i686" => [{elf, 3}, {pe, 16#14C}],
        "riscv64gc" => [{elf, 243}]
    },
    Format = pick(Triple, ["windows"], pe, pick(Triple, ["darwin"], mach, elf)),
    {Found, _} = Header = header(Library),
    Found =:= Format andalso
        lists:member(Header, maps:get(hd(string:split(Triple, "-")), Known, [Header])).

header(<<127, "ELF", _:14/binary, Machine:16/little, _/binary>>) -> {elf, Machine};
header(<<16#FEEDFACF:32/little, Machine:32/little, _/binary>>) -> {mach, Machine};
header(<<"MZ", _:58/binary, At:32/little, _/binary>> = Library) when byte_size(Library) > At + 6 ->
    {pe, binary:decode_unsigned(binary:part(Library, At + 4, 2), little)};
header(_) -> {unknown, 0}.

%%% The package's libraries

prebuilt(Choice, Triple) ->
    Folder = filename:join(root(), "prebuilt"),
    Name = lists:flatten(string:replace(Triple, "windows-msvc", "windows-gnu")),
    Path = filename:join([Folder, Name, "midiio_nif" ++ extension(Triple)]),
    Consulted = file:consult(filename:join(Folder, "manifest")),
    Manifest = lists:append([Terms || {ok, Terms} <- [Consulted]]),
    Checks = [
        {fun() -> lists:member(env("MIDIIO_FROM_SOURCE"), ["", "0", "false"]) end,
            "MIDIIO_FROM_SOURCE is set"},
        {fun() ->
            lists:keymember(Name, 1, Manifest) end, ["this copy has no library for ", Triple]},
        {fun() -> lists:member({sources, fingerprint()}, Manifest) end,
            "the packaged library was built from other sources"},
        {fun() -> lists:member({Name, digest(read_or_empty(Path))}, Manifest) end,
            "the packaged library is damaged"},
        {fun() -> Choice =:= cross orelse glibc(os:type()) >= ?OLDEST_GLIBC end,
            "the packaged library needs glibc 2.28"}
    ],
    case lists:dropwhile(fun({Check, _}) -> Check() end, Checks) of
        [] -> {ok, read_or_empty(Path)};
        [{_, Why} | _] -> {none, Why}
    end.

read_or_empty(Path) -> hd([Bytes || {ok, Bytes} <- [file:read_file(Path)]] ++ [<<>>]).

glibc({unix, linux}) ->
    Said = os:cmd("getconf GNU_LIBC_VERSION"),
    case re:run(Said, "^glibc (\\d+)\\.(\\d+)", [{capture, all_but_first, list}]) of
        {match, Numbers} -> lists:map(fun erlang:list_to_integer/1, Numbers);
        nomatch -> ?OLDEST_GLIBC
    end;
glibc(_) ->
    ?OLDEST_GLIBC.

fingerprint() ->
    Patterns = ["Cargo.{toml,lock}", "native/midiio_*/Cargo.toml", "native/midiio_*/src/**/*.rs"],
    Files = lists:sort(lists:append([filelib:wildcard(Pattern, root()) || Pattern <- Patterns])),
    digest([[File, 0, read_or_empty(filename:join(root(), File))] || File <- Files]).

%% Against mistakes, not against attacks: it needs no crypto application.
digest(Data) -> binary_to_list(binary:encode_hex(erlang:md5(Data))).

%%% From source

from_source(Choice, Triple, Why) ->
    Rust = ["Rust: install it from https://rustup.rs and put cargo on the PATH (", Why, ")"],
    Cargo = need("cargo", Rust),
    Environment = lists:append([pkg_config(Choice, Triple), musl(Triple), linker(Choice, Triple)]),
    Target = filename:absname(os:getenv("CARGO_TARGET_DIR", "target"), root()),
    Aim = [Word || Choice =:= cross, Word <- ["--target", with_library(Triple)]],
    Seen = filename:join(Target, "midiio-built-" ++ Triple),
    _ = filelib:is_file(Seen) orelse
        say([Why, ", so cargo builds the NIF, which takes some minutes"]),
    Quiet = ["--quiet" || filelib:is_file(Seen)],
    Build = ["build", "--release", "--locked", "-p", "midiio_nif", "--target-dir", Target],
    Report = ["--message-format", "json-render-diagnostics"],
    Path = "\"filenames\":\\[\"([^\"]*midiio_nif\\.(?:so|dll|dylib))\"",
    case run(Cargo, Build ++ Aim ++ Quiet ++ Report, [{cd, root()}, {env, Environment}]) of
        {0, Said} ->
            {match, [Escaped]} = re:run(Said, Path, [{capture, [1], binary}]),
            Built = binary:replace(Escaped, <<"\\\\">>, <<"\\">>, [global]),
            _ = file:write_file(Seen, ""),
            checked(file:read_file(Built), Built);
        _ ->
            fail(["cargo could not build the NIF for ", Triple, "; its messages are above"])
    end.

with_library(Triple) ->
    Rustc = need(os:getenv("RUSTC", "rustc"), "rustc on the PATH"),
    Question = ["--print", "target-libdir", "--target", Triple],
    {Status, Folder} = run(Rustc, Question, [stderr_to_stdout]),
    (Status =:= 0 andalso filelib:is_dir(string:trim(Folder))) orelse
        env("CARGO_UNSTABLE_BUILD_STD") =/= "" orelse
        fail(["the build needs Rust's library for the target: run `rustup target add ", Triple,
            "`"]),
    Triple.

pkg_config(Choice, Triple) ->
    Alsa = "ALSA's headers: install libasound2-dev and pkg-config (on Fedora, alsa-lib-devel)",
    Aimed = env("PKG_CONFIG_SYSROOT_DIR") ++ env("PKG_CONFIG_LIBDIR") ++ env("PKG_CONFIG") =/= "",
    IsForeign = Choice =:= cross andalso Triple =/= host(os:type()),
    _ = has(Triple, "linux") andalso begin
        IsForeign andalso not Aimed andalso env("PKG_CONFIG_ALLOW_CROSS") =:= "" andalso
            fail(["the build needs the ALSA headers of ", Triple,
                ": set PKG_CONFIG_LIBDIR to them"]),
        PkgConfig = need(os:getenv("PKG_CONFIG", "pkg-config"), Alsa),
        element(1, run(PkgConfig, ["--exists", "alsa"], [])) =:= 0 orelse
            fail(["the build needs ", Alsa])
    end,
    %% .cargo/config.toml adds this folder too, but yields to a PKG_CONFIG_PATH that the user has
    %% set.
    Own = filename:join([root(), "native", "pkgconfig"]),
    [{"PKG_CONFIG_PATH", Own ++ ":" ++ Path} || [_ | _] = Path <- [env("PKG_CONFIG_PATH")]] ++
        [{"PKG_CONFIG_ALLOW_CROSS", "1"} || IsForeign].

%% Rust links musl statically unless told, and then makes no shared library.
musl(Triple) ->
    [{"RUSTFLAGS", env("RUSTFLAGS") ++ " -C target-feature=-crt-static"} || has(Triple, "musl")].

linker(host, _) ->
    [];
linker(cross, Triple) ->
    Words = lists:join("_", ["CARGO_TARGET" | string:lexemes(Triple, "-")] ++ ["LINKER"]),
    Name = string:uppercase(lists:flatten(Words)),
    Programs = [env("CC"), string:trim(env("CROSSCOMPILE"), trailing, "-") ++ "-gcc"],
    Found =
        [Path || [_ | _] = Program <- Programs, [_ | _] = Path <- [os:find_executable(Program)]],
    [{Name, Linker} || env(Name) =:= "", Linker <- lists:sublist(Found, 1)].

%%% Tools

env(Name) -> os:getenv(Name, "").

need(Program, What) ->
    case os:find_executable(Program) of
        false -> fail(["the build needs ", What]);
        Path -> Path
    end.

run(Program, Arguments, Options) ->
    Settings = [{args, Arguments}, exit_status, in, binary | Options],
    gather(open_port({spawn_executable, Program}, Settings), <<>>).

gather(Port, Said) ->
    receive
        {Port, {data, More}} -> gather(Port, <<Said/binary, More/binary>>);
        {Port, {exit_status, Status}} -> {Status, Said}
    end.

%% By rename: writing into a library that a running VM has loaded crashes that VM.
install(Library, Installed) ->
    Fresh = Installed ++ "." ++ os:getpid(),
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
    say(Sentence),
    halt(1).

say(Sentence) -> io:format(standard_error, "midiio: ~ts.~n", [Sentence]).
