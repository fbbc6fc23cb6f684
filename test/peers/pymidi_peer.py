"""A listener of PyPI's pymidi on loopback: pymidi_peer.py UDP_PORT

It prints "ready", "joined NAME" and "left", and each message in hex, rebuilt from the fields that
pymidi has parsed. pymidi knows only notes, polyphonic pressure and controllers.
"""
import sys

from pymidi import server


class Printer(server.Handler):
    def on_peer_connected(self, peer):
        print("joined", peer.name)

    def on_peer_disconnected(self, peer):
        print("left")

    def on_midi_commands(self, peer, commands):
        for command in commands:
            fields = [value for name, value in command.params.items() if name[0] != "_"]
            print(bytes([command.command_byte, *map(int, fields)]).hex())


listener = server.Server([("127.0.0.1", int(sys.argv[1]))])
listener.add_handler(Printer())
# serve_forever() does the same, but gives no sign of when its sockets are bound.
listener._init_protocols()
print("ready")
while True:
    listener._loop_once()
