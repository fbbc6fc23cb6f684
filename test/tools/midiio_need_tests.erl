%% Tests scripts/need on simulated systems. Each system is a PATH with a few fake tools, and a fake
%% package manager that only records how it was called. Nothing is installed.
-module(midiio_need_tests).
-include("../support/midiio_test.hrl").

-import(midiio_test, [assert_contains/2]).

-define(TOOLS, ["cargo", "cc", "erl", "rebar3", "pkg-config"]).

need_test_() -> midiio_test:cases(?MODULE, [loopback]).

%% Runs the script, and returns its exit status, its output, and its calls to the package manager.
%% `Simulation' is what the package manager prints for --simulate.
need(Job, Manager, Tools, Simulation) ->
    Dir = midiio_test:scratch_dir(),
    Log = filename:join(Dir, "calls"),
    ok = file:write_file(Log, ""),
    Record = ["echo \"$*\" >>", Log, "; case $1 in --simulate) echo '", Simulation, "' ;; esac"],
    Programs =
        [{Manager, Record}, {"uname", "echo Linux"}, {"id", "echo 0"}, {"dpkg-query", "exit 1"}] ++
            [{Tool, "exit 0"} || Tool <- Tools],
    lists:foreach(
        fun({Name, Script}) ->
            ok = file:write_file(filename:join(Dir, Name), ["#!/bin/sh\n", Script, "\n"]),
            ok = file:change_mode(filename:join(Dir, Name), 8#755)
        end,
        Programs
    ),
    [ok = file:make_symlink(os:find_executable(P), filename:join(Dir, P)) || P <- ["env", "awk"]],
    Need = filename:join(midiio_test:root(), "scripts/need"),
    Environment = [{"PATH", Dir}, {"MIDIIO_DISPOSABLE_MACHINE", false}],
    Program = midiio_program:start("bash", [Need, Job], [{env, Environment}]),
    {Status, Lines} = midiio_program:await_exit(Program),
    {ok, Calls} = file:read_file(Log),
    {Status, Lines, string:lexemes(Calls, "\n")}.

with_nothing_missing_it_is_silent_case(_) ->
    [
        ?assertEqual({0, [], []}, need(Job, Manager, ?TOOLS, ""))
     || Job <- ["build", "test"], Manager <- ["apt-get", "dnf", "pacman", "brew", "other"]
    ].

apt_installs_only_what_is_missing_and_says_so_case(_) ->
    {0, Output, Calls} = need("build", "apt-get", ?TOOLS -- ["rebar3"], "Inst rebar3"),
    ?assertEqual([<<"midiio: installing rebar3">>], Output),
    ?assertEqual(
        <<"-y install -qq --no-install-recommends rebar3 --no-remove">>, lists:last(Calls)
    ).

no_package_is_removed_case(_) ->
    lists:foreach(
        fun(Job) ->
            {1, Output, Calls} = need(Job, "apt-get", ["cargo"], "Remv precious [1.0]"),
            assert_contains(Output, "would remove precious"),
            ?assertMatch([<<"update", _/binary>>, <<"--simulate", _/binary>>], Calls)
        end,
        ["build", "test", "guest"]
    ).

other_systems_get_advice_for_their_package_manager_case(_) ->
    lists:foreach(
        fun({Manager, Advice}) ->
            {1, [Output], []} = need("test", Manager, ["cargo", "cc", "erl"], ""),
            assert_contains(Output, Advice)
        end,
        [
            {"dnf", "'sudo dnf install erlang-rebar3 pkgconf-pkg-config alsa-lib-devel'"},
            {"pacman", "'sudo pacman -S rebar3 pkgconf alsa-lib'"},
            {"brew", "'brew install rebar3 pkgconf alsa-lib'"},
            {"other", "install rebar3, pkg-config, ALSA's library"}
        ]
    ).
