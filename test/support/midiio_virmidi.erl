%% Helpers for the kernel's virmidi card. It is a sequencer port with a raw MIDI device file at its
%% other end, so tests use it as hardware. Unbinding its driver simulates unplugging it.
-module(midiio_virmidi).

-compile([export_all, nowarn_export_all]).

-define(DRIVER, "/sys/bus/platform/drivers/snd_virmidi/").

%% Returns the first device's sequencer port name, its device file, and its name for `amidi'.
first_device() ->
    {ok, Link} = file:read_link("/proc/asound/VirMIDI"),
    "card" ++ Card = Link,
    #{
        port => "VirMIDI " ++ Card ++ "-0",
        device => "/dev/snd/midiC" ++ Card ++ "D0",
        hw => "hw:" ++ Card ++ ",0"
    }.

unplug() -> ok = file:write_file(?DRIVER ++ "unbind", "snd_virmidi.0").

plug() -> ok = file:write_file(?DRIVER ++ "bind", "snd_virmidi.0").

%% Waits until the program is blocked reading the device. The kernel buffers bytes for a reader only
%% after its first read.
await_reader({_, OsPid, _}) ->
    midiio_test:eventually(fun() ->
        {ok, Status} = file:read_file("/proc/asound/VirMIDI/midi0"),
        {ok, Stat} = file:read_file(lists:concat(["/proc/", OsPid, "/stat"])),
        string:find(Status, "Owner PID") =/= nomatch andalso string:find(Stat, ") S ") =/= nomatch
    end).
