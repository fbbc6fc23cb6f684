"""A JACK client that sends any bytes, and prints the frame of each event that it receives.

It reads these commands from standard input:

to PORT       connects its output
patch FROM TO connects two other ports; only TO may have spaces
raw HEX...    one event for each word, whatever its bytes
ports COUNT   registers that many more inputs, which it never reads
slow          makes every later period take 10 ms
quit          exits cleanly, because killing a client during a period would stall the server

The argument is its name, and its input is `NAME:in`. It prints `FRAME HEX` for each event there.
A second argument gives bytes in hexadecimal, which are added to the names of its two ports.
"""

import collections
import ctypes as c
import sys
import time

jack = c.CDLL("libjack.so.0")
for function in (jack.jack_client_open, jack.jack_port_register, jack.jack_port_get_buffer):
    function.restype = c.c_void_p
jack.jack_port_name.restype = c.c_char_p


class Event(c.Structure):
    _fields_ = [("time", c.c_uint32), ("size", c.c_size_t), ("buffer", c.c_void_p)]


NO_START_SERVER, IS_INPUT, IS_OUTPUT = 1, 1, 2
MIDI_TYPE = b"8 bit raw midi"
client = c.c_void_p(jack.jack_client_open(sys.argv[1].encode(), NO_START_SERVER, None))
suffix = bytes.fromhex("".join(sys.argv[2:]))
source, sink = (
    c.c_void_p(jack.jack_port_register(client, name, MIDI_TYPE, c.c_ulong(flags), c.c_ulong(0)))
    for name, flags in ((b"out" + suffix, IS_OUTPUT), (b"in" + suffix, IS_INPUT))
)
waiting = collections.deque()
delay = 0


@c.CFUNCTYPE(c.c_int, c.c_uint32, c.c_void_p)
def process(frames, _):
    if delay:
        time.sleep(delay)
    buffer = c.c_void_p(jack.jack_port_get_buffer(source, frames))
    jack.jack_midi_clear_buffer(buffer)
    if waiting:
        piece = waiting.popleft()
        jack.jack_midi_event_write(buffer, 0, piece, c.c_size_t(len(piece)))
    buffer, event = c.c_void_p(jack.jack_port_get_buffer(sink, frames)), Event()
    for index in range(jack.jack_midi_get_event_count(buffer)):
        jack.jack_midi_event_get(c.byref(event), buffer, index)
        frame = jack.jack_last_frame_time(client) + event.time
        sys.stdout.write(f"{frame} {c.string_at(event.buffer, event.size).hex()}\n")
    return 0


jack.jack_set_process_callback(client, process, None)
jack.jack_activate(client)
print("ready")
for line in sys.stdin:
    command, *arguments = line.split()
    if command == "to":
        jack.jack_connect(client, jack.jack_port_name(source), arguments[0].encode())
        while not jack.jack_port_connected(source):
            time.sleep(0.001)
    elif command == "patch":
        jack.jack_connect(client, *line.rstrip("\n").encode().split(b" ", 2)[1:])
    elif command == "ports":
        for number in range(int(arguments[0])):
            name = b"extra %d" % number
            jack.jack_port_register(client, name, MIDI_TYPE, c.c_ulong(IS_INPUT), c.c_ulong(0))
    elif command == "slow":
        delay = 0.01
    elif command == "quit":
        break
    else:
        waiting.extend(map(bytes.fromhex, arguments))
    print("done")
jack.jack_client_close(client)
