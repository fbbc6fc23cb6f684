"""Prints each song's messages as mido reads them: nanoseconds and hex, and a line between songs."""
import sys

import mido

for path in sys.argv[1:]:
    seconds = 0.0
    for message in mido.MidiFile(path):
        seconds += message.time
        if not message.is_meta:
            print(round(seconds * 1e9), message.hex(""))
    print("end")
