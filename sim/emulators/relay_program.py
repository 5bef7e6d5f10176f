"""Stands in for a user's switching program: PORT on|off|read|phase|phase_read CHANNEL [SECONDS|STEP].

It is started for every command, so it imports as little as it can, and nothing of ours.
"""

import sys
from _socket import socket

if __name__ == "__main__":
    connection = socket()
    if connection.connect_ex(("127.0.0.1", int(sys.argv[1]))):
        sys.exit("the emulated switch is not there")
    connection.sendall(" ".join(sys.argv[2:]).encode() + b"\n")
    sys.stdout.buffer.write(connection.recv(64))
