"""The supervisor of `lumivo up`, over plain processes that stand in for nodes."""

import sys
import threading

from lumivo_ros.console import show_warnings
from lumivo_ros.nodes.launch import supervisor
from lumivo_ros.nodes.launch.graph import Process, drone
from lumivo_ros.nodes.runtime.executables import REFUSED
from lumivo_ros.nodes.runtime.options import read_parameters


def test_every_respawn_is_told_however_long_the_flight(monkeypatch, capsys):
    codes = iter([1] * 12 + [REFUSED])
    monkeypatch.setattr(supervisor, "require_ros", lambda: None)
    monkeypatch.setattr(supervisor, "_RESPAWN_S", (0.0, 0.0))
    monkeypatch.setattr(
        supervisor, "command", lambda _: [sys.executable, "-c", f"raise SystemExit({next(codes)})"]
    )
    with show_warnings():
        assert supervisor.Supervisor([Process("mapper", "/")]).run(threading.Event()) == REFUSED
    told = "lumivo: warning: mapper ended with code 1; starting it again"
    assert capsys.readouterr().err.splitlines() == [told] * 12


def test_a_refusal_ends_the_start_but_not_a_flight(monkeypatch):
    sync = drone({"calib": "euroc", "control": True})[0]
    stop, starts = threading.Event(), []

    def refusing(process):
        starts.append(process)
        if len(starts) == 2:
            read_parameters(process.parameters)[0].note_under_way()
        if len(starts) == 4:
            stop.set()
        return [sys.executable, "-c", f"raise SystemExit({REFUSED})"]

    monkeypatch.setattr(supervisor, "require_ros", lambda: None)
    monkeypatch.setattr(supervisor, "_RESPAWN_S", (0.0, 0.0))
    monkeypatch.setattr(supervisor, "command", refusing)
    assert supervisor.Supervisor([sync]).run(stop) == REFUSED and len(starts) == 1
    assert supervisor.Supervisor([sync]).run(stop) == 0 and len(starts) == 4
