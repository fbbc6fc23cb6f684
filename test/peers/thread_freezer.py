"""Runs a command, and permanently stops some of its threads with ptrace.

The command prints the threads' ids on its first line, and then reads `frozen` once they have
stopped. The rest of its output and its exit status are passed on.
"""

import ctypes
import os
import subprocess
import sys

SEIZE, INTERRUPT = 0x4206, 0x4207

command = subprocess.Popen(sys.argv[1:], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
libc = ctypes.CDLL(None, use_errno=True)
for thread in map(int, command.stdout.readline().split()):
    if any(libc.ptrace(request, thread, None, None) for request in (SEIZE, INTERRUPT)):
        command.kill()
        sys.exit(os.strerror(ctypes.get_errno()))
command.stdin.write(b"frozen\n")
command.stdin.flush()
# The tracer must reap each traced thread before the process itself can be reaped.
while (ended := os.wait())[0] != command.pid:
    pass
sys.stdout.buffer.write(command.stdout.read())
sys.exit(os.waitstatus_to_exitcode(ended[1]))
