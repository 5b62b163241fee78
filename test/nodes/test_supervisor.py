"""The supervisor of `lumivo up`, over plain processes that stand in for nodes."""

import sys
import threading

from lumivo_ros.console import show_warnings
from lumivo_ros.nodes.launch import supervisor
from lumivo_ros.nodes.launch.graph import Process, drone
from lumivo_ros.nodes.runtime.executables import REFUSED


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


def test_a_refusal_does_not_stop_the_nodes_that_may_be_flying(monkeypatch):
    on_the_bench, flying = drone({"calib": "euroc"}), drone({"calib": "euroc", "control": True})
    assert all(process.refusal_ends_all for process in on_the_bench)
    assert not any(process.refusal_ends_all for process in flying)
    stop, starts = threading.Event(), []

    def refusing(process):
        starts.append(process)
        if len(starts) == 2:
            stop.set()
        return [sys.executable, "-c", f"raise SystemExit({REFUSED})"]

    monkeypatch.setattr(supervisor, "require_ros", lambda: None)
    monkeypatch.setattr(supervisor, "_RESPAWN_S", (0.0, 0.0))
    monkeypatch.setattr(supervisor, "command", refusing)
    assert supervisor.Supervisor(flying[:1]).run(stop) == 0
