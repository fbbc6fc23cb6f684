"""Runs a command, and stops for good the threads whose ids it prints on its first line."""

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
# A traced thread's end must be collected before its process's.
while (ended := os.wait())[0] != command.pid:
    pass
sys.stdout.buffer.write(command.stdout.read())
sys.exit(os.waitstatus_to_exitcode(ended[1]))
