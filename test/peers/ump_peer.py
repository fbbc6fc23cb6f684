"""A MIDI 2.0 program on the ALSA sequencer, with the kernel's default pool. It prints each packet
that its port gets, in hex. The argument is the port's name.
"""

import fcntl
import os
import select
import struct
import sys

# From the kernel's <sound/asequencer.h>.
CLIENT_ID, USER_VERSION, GET_CLIENT, SET_CLIENT = 0x80045301, 0x40045304, 0xC0BC5310, 0x40BC5311
CREATE_PORT, WRITABLE, MIDI_APPLICATION = 0xC0A85320, 0x42, 0x100002
IS_PACKET = 0x20
MIDI_VERSION_OFFSET, MIDI_2 = 132, 2
# The size in 32-bit words of a packet of each message type.
WORDS = [1, 1, 1, 2, 2, 4, 1, 1, 2, 2, 2, 3, 3, 4, 4, 4]

sequencer = os.open("/dev/snd/seq", os.O_RDWR)
client = fcntl.ioctl(sequencer, CLIENT_ID, bytes(4))
fcntl.ioctl(sequencer, USER_VERSION, struct.pack("i", 0x010003))
info = bytearray(fcntl.ioctl(sequencer, GET_CLIENT, client.ljust(188, b"\0")))
struct.pack_into("I", info, MIDI_VERSION_OFFSET, MIDI_2)
fcntl.ioctl(sequencer, SET_CLIENT, info)
port = struct.pack("BB64sII", client[0], 0, sys.argv[1].encode(), WRITABLE, MIDI_APPLICATION)
fcntl.ioctl(sequencer, CREATE_PORT, port.ljust(168, b"\0"))

print("ready")
while sys.stdin not in select.select([sys.stdin, sequencer], [], [])[0]:
    for flags, *words in struct.iter_unpack("xB14x4I", os.read(sequencer, 1 << 16)):
        if flags & IS_PACKET:
            print("".join(f"{word:08x}" for word in words[: WORDS[words[0] >> 28]]))
