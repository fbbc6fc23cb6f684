%% The kernel's virmidi card: a MIDI device with a byte side, which can be unplugged.
-module(midiio_virmidi).

-compile([export_all, nowarn_export_all]).

-define(DRIVER, "/sys/bus/platform/drivers/snd_virmidi/").

first() ->
    {ok, Link} = file:read_link("/proc/asound/VirMIDI"),
    "card" ++ Card = Link,
    #{
        port => "VirMIDI " ++ Card ++ "-0",
        device => "/dev/snd/midiC" ++ Card ++ "D0",
        hw => "hw:" ++ Card ++ ",0"
    }.

unplug() -> ok = file:write_file(?DRIVER ++ "unbind", "snd_virmidi.0").

plug() -> ok = file:write_file(?DRIVER ++ "bind", "snd_virmidi.0").

%% The kernel keeps bytes for a reader only from its first read on, which this waits for.
await_reader({_, OsPid, _}) ->
    midiio_test:eventually(fun() ->
        {ok, Status} = file:read_file("/proc/asound/VirMIDI/midi0"),
        {ok, Stat} = file:read_file(lists:concat(["/proc/", OsPid, "/stat"])),
        string:find(Status, "Owner PID") =/= nomatch andalso string:find(Stat, ") S ") =/= nomatch
    end).
