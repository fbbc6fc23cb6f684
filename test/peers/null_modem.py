"""A null-modem cable for the serial tests: two pseudo-terminals, each of which receives what is
written to the other. The two arguments become symlinks to them. They hang up when this exits.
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


def forward(source, sink):
    while data := os.read(source, 65536):
        while data:
            data = data[os.write(sink, data) :]


near, far = map(terminal, sys.argv[1:])
for ends in [(near, far), (far, near)]:
    threading.Thread(target=forward, args=ends, daemon=True).start()
parent = os.getppid()
print("ready")
# A VM logs an error if one of its child programs exits while it is stopping, so this outlives it.
while os.getppid() == parent:
    time.sleep(0.1)
