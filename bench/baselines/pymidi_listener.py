"""A listener of PyPI's pymidi on loopback, for bench_network: pymidi_listener.py UDP_PORT

For each count on its input, it prints the times at which the next so many messages arrived, in
nanoseconds of the system's clock.
"""
import queue
import sys
import threading
import time

from pymidi import server

arrivals = queue.SimpleQueue()


class Timer(server.Handler):
    def on_midi_commands(self, peer, commands):
        for _ in commands:
            arrivals.put(time.time_ns())


def serve():
    while True:
        listener._loop_once()


listener = server.Server([("127.0.0.1", int(sys.argv[1]))])
listener.add_handler(Timer())
# serve_forever() does the same, but gives no sign of when its sockets are bound.
listener._init_protocols()
threading.Thread(target=serve, daemon=True).start()
print("ready")
for count in sys.stdin:
    print(*(arrivals.get() for _ in range(int(count))))
