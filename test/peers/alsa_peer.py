"""An ALSA sequencer client that writes raw events, including ones that no MIDI library would send.

The argument is its port's name, in hex. If `refuse` follows, the port refuses every event.
It reads these commands from standard input, and prints `done` after each:

to CLIENT:PORT                       where the events go
raw HEX...                           one SysEx event for each word, whatever its bytes
event TYPE CHANNEL PARAMETER VALUE   one controller-shaped event
empty                                a SysEx event with no bytes
pointer                              a SysEx event that holds a wild pointer and no data
"""

import errno
import fcntl
import os
import struct
import sys

# From the kernel's <sound/asequencer.h>.
CLIENT_ID = 0x80045301
CREATE_PORT = 0xC0A85320
READ_AND_WRITE = 0x63
MIDI_APPLICATION = 0x100002
SYSEX, DIRECT, VARIABLE, USER_POINTER = 130, 253, 4, 8
ADDRESS_SUBSCRIBERS, ADDRESS_UNKNOWN = 254, 253

access = os.O_WRONLY if "refuse" in sys.argv else os.O_RDWR
sequencer = os.open("/dev/snd/seq", access | os.O_NONBLOCK)
client = struct.unpack("i", fcntl.ioctl(sequencer, CLIENT_ID, bytes(4)))[0]
name = bytes.fromhex(sys.argv[1])
port = struct.pack("BB64sII", client, 0, name, READ_AND_WRITE, MIDI_APPLICATION)
fcntl.ioctl(sequencer, CREATE_PORT, port.ljust(168, b"\0"))
destination = (ADDRESS_SUBSCRIBERS, ADDRESS_UNKNOWN)


def write(kind, flags, data, attached=b""):
    header = struct.pack("BBBB8xBBBB", kind, flags, 0, DIRECT, client, 0, *destination)
    try:
        os.write(sequencer, header + data.ljust(12, b"\0") + attached)
    except OSError as error:
        # These mean that the receiver has overflowed, which some tests intend.
        if error.errno not in (errno.EAGAIN, errno.ENOMEM):
            raise


print("ready")
for line in sys.stdin:
    command, *arguments = line.split()
    if command == "to":
        destination = tuple(map(int, arguments[0].split(":")))
    elif command == "raw":
        for piece in map(bytes.fromhex, arguments):
            write(SYSEX, VARIABLE, struct.pack("I", len(piece)), piece)
    elif command == "event":
        kind, *fields = map(int, arguments)
        write(kind, 0, struct.pack("BIi", *fields))
    elif command == "empty":
        write(SYSEX, VARIABLE, b"")
    elif command == "pointer":
        write(SYSEX, USER_POINTER, struct.pack("=IQ", 16, 8))
    print("done")
