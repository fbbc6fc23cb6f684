@echo off
rem The command-line tool on Windows, where Ctrl-C halts the VM.
setlocal
set "ebin="
if exist "%~dp0..\ebin\midiio_cli.beam" set "ebin=%~dp0..\ebin"
if exist "%~dp0..\_build\default\lib\midiio\ebin\midiio_cli.beam" set "ebin=%~dp0..\_build\default\lib\midiio\ebin"
for /d %%E in ("%~dp0..\..\..\_build\*") do if exist "%%E\lib\midiio\ebin\midiio_cli.beam" set "ebin=%%E\lib\midiio\ebin"
if not defined ebin (
    echo midiio: it isn't built; run "rebar3 compile" in %~dp0.. 1>&2
    exit /b 1
)
set ERL_CRASH_DUMP_SECONDS=0
erl +Bd -noinput -nouser -boot no_dot_erlang -kernel logger_level none -pa "%ebin%" -s midiio_cli main -extra %*
exit /b %errorlevel%
