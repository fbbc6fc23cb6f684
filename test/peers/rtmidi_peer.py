"""An unmodified RtMidi client on ALSA, as another program would be.

record NAME   a virtual input that prints each message in hex
play NAME     a virtual output that takes commands:
                song FILE   loads a song with mido, and prints its messages, each after its length
                next COUNT  plays that many of them
                send HEX    sends one message
"""

import collections
import select
import sys

import rtmidi


def song(path):
    import mido

    return [bytes(message.bytes()) for message in mido.MidiFile(path) if not message.is_meta]


def record(name):
    port = rtmidi.MidiIn(rtmidi.API_LINUX_ALSA, name="peer")
    port.ignore_types(sysex=False, timing=False, active_sense=False)
    received = collections.deque()
    port.set_callback(lambda event, _: received.append(event[0]))
    port.open_virtual_port(name)
    print("ready")
    # Printing in batches keeps the callback quick. The loop ends when standard input closes.
    while not select.select([sys.stdin], [], [], 0.01)[0]:
        batch = [received.popleft() for _ in range(len(received))]
        sys.stdout.write("".join(bytes(message).hex() + "\n" for message in batch))


def play(name):
    port = rtmidi.MidiOut(rtmidi.API_LINUX_ALSA, name="peer")
    port.open_virtual_port(name)
    print("ready")
    waiting = []
    for line in sys.stdin:
        command, argument = line.strip().split(" ", 1)
        if command == "song":
            waiting = song(argument)
            print(b"".join(len(message).to_bytes(2, "big") + message for message in waiting).hex())
        elif command == "next":
            # RtMidi has no flow control, so the test asks for as much as a receiver can hold.
            for message in waiting[: int(argument)]:
                port.send_message(message)
            del waiting[: int(argument)]
        else:
            port.send_message(bytes.fromhex(argument))


{"record": record, "play": play}[sys.argv[1]](sys.argv[2])
