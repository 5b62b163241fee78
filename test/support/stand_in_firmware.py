"""A program that speaks one firmware's simulator protocol, and prints what it is sent as JSON.

It flies nothing. STAND_IN in the environment gives it a flaw.
"""

import json
import os
import re
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

FLAW = os.environ.get("STAND_IN", "")


def install(folder, name):
    program = folder / name
    program.write_text(f'#!/bin/sh\nexec "{sys.executable}" "{__file__}" {name} "$@"\n')
    program.chmod(0o755)
    return program


def say(**facts):
    print(json.dumps(facts), flush=True)


def copter(arguments):
    options = dict(argument[2:].split("=") for argument in arguments)
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        try:
            receiver.bind(("127.0.0.1", int(options["rc-in-port"])))
            held = False
        except OSError:
            held = True
    say(options=options, defaults=Path(options["defaults"]).read_text(), receiver_held=held)
    _, host, port = options["serial2"].split(":")
    cable = socket.create_connection((host, int(port)))
    cable.sendall(b"hello")
    physics = socket.socket(type=socket.SOCK_DGRAM)
    physics.connect((options["sim-address"], int(options["sim-port-out"])))
    for frame in range(10**9):
        magic = 1 if FLAW == "babbles" else 18458
        packet = struct.pack("<HHI16H", magic, 800, frame, 1000 + frame, 2000, *[0] * 14)
        for _ in range(2 if FLAW == "repeats" else 1):
            physics.send(packet)
        line = physics.recv(4096).decode()
        assert line[0] == line[-1] == "\n"
        if frame < 8:
            say(**json.loads(line))


def px4(arguments):
    from pymavlink.dialects.v20 import common as mavlink

    script = Path(arguments[arguments.index("-s") + 1]).read_text()
    say(script=script)
    host, port = re.search(r"simulator_mavlink start -t (\S+) (\d+)", script).groups()
    cable = os.open(re.search(r"-d (\S+) .* onboard", script)[1], os.O_RDWR | os.O_NOCTTY)
    os.write(cable, b"hello")
    physics, codec = socket.create_connection((host, int(port))), mavlink.MAVLink(None, 1, 1)
    while data := physics.recv(4096):
        for sensors in codec.parse_buffer(data) or []:
            if sensors.time_usec < 15_000:  # it does not answer while it starts
                continue
            if FLAW == "hangs_up":
                return
            say(**sensors.to_dict())
            controls = [0.5, float("nan"), 2.0, *[0.0] * 13]
            answer = 0, controls, 0, int(FLAW != "no_lockstep")
            physics.sendall(mavlink.MAVLink_hil_actuator_controls_message(*answer).pack(codec))


if __name__ == "__main__":
    child = subprocess.Popen(["sleep", "600"]) if FLAW == "forks" else None
    say(pids=[os.getpid(), *([child.pid] if child else [])], folder=os.getcwd())
    if FLAW == "exits":
        print("no such frame", flush=True)
        sys.exit(3)
    if FLAW == "silent":
        time.sleep(600)
    {"arducopter": copter, "px4": px4}[sys.argv[1]](sys.argv[2:])
