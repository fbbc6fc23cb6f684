"""Two pseudo-terminals, each of which gets what is written to the other. The arguments become links
to them. They hang up when this ends.
"""

import os
import sys
import threading
import time
import tty


def terminal(link):
    master, slave = os.openpty()
    tty.setraw(slave)
    if os.path.islink(link):
        os.unlink(link)
    os.symlink(os.ttyname(slave), link)
    return master


def carry(source, sink):
    while data := os.read(source, 65536):
        while data:
            data = data[os.write(sink, data) :]


near, far = map(terminal, sys.argv[1:])
for ends in [(near, far), (far, near)]:
    threading.Thread(target=carry, args=ends, daemon=True).start()
parent = os.getppid()
print("ready")
# A VM complains if a program of its own ends while it is stopping, so this one outlasts it.
while os.getppid() == parent:
    time.sleep(0.1)
