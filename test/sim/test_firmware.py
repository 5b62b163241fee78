"""The firmwares' processes and simulator protocols, against stand-in programs."""

import json
import os
import re
import select
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from stand_in_firmware import install

from lumivo_ros.cli.main import main
from lumivo_ros.config import Settings
from lumivo_ros.errors import SettingsError
from lumivo_ros.geometry.poses import rotation_matrix
from lumivo_ros.sim.closed_loop.firmware import process
from lumivo_ros.sim.closed_loop.firmware.builds import find_build
from lumivo_ros.sim.closed_loop.firmware.flight import fly_firmware
from lumivo_ros.sim.closed_loop.firmware.lockstep import NedMotion
from lumivo_ros.sim.closed_loop.firmware.parameters import as_x_frame, shipped_parameters
from lumivo_ros.sim.closed_loop.firmware.process import FirmwareError
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.results import write_flight
from lumivo_ros.sim.rigs import half_resolution, simulated_rig
from lumivo_ros.vehicle.airframe import VehicleMotion

VEHICLE = as_x_frame(Settings().control.vehicle)
# Two metres up and climbing, with the nose 0.1 rad down, and turning left.
ALOFT = VehicleMotion(
    np.array([0.0, 0.0, 2.0]),
    rotation_matrix(np.array([0.0, 0.1, 0.0])),
    np.array([0.0, 0.0, 0.5]),
    np.array([0.0, 0.0, 0.4]),
)
MOTION = NedMotion.between(ALOFT, ALOFT)
FORCE = [-9.81 * np.sin(0.1), 0.0, -9.81 * np.cos(0.1)]


def stand_in(folder, name):
    build = find_build(install(folder, name))
    return build.kind(build.program, VEHICLE, 7, 0)


def said(firmware):
    return [json.loads(line) for line in firmware.process.output().splitlines()]


def has_ended(pid):
    """Waits for it, since a signal takes a moment."""
    try:
        watch = os.pidfd_open(pid)
    except ProcessLookupError:
        return True
    ended = bool(select.select([watch], [], [], 30)[0])
    os.close(watch)
    return ended


@pytest.mark.parametrize("flaw", ["", "repeats"])
def test_copter_gets_four_frames_a_tick_in_its_own_axes(tmp_path, monkeypatch, flaw):
    monkeypatch.setenv("STAND_IN", flaw)
    with stand_in(tmp_path, "arducopter") as copter:
        speeds = [copter.step(MOTION) / VEHICLE.max_rotor_rad_s for _ in range(2)]
        _, start, *frames = said(copter)
        assert copter.cable.read(0) == b"hello"
    assert np.array(speeds) == pytest.approx(np.array([[s, 1, 0, 0, 0, 0] for s in (4e-3, 8e-3)]))
    steps_us = np.diff([0, *(frame["timestamp"] for frame in frames)]) * 1e6
    assert steps_us.astype(int).tolist() == [1250] * 8
    last = frames[-1]
    assert last["imu"]["gyro"] == [0, 0, -0.4]
    assert last["imu"]["accel_body"] == pytest.approx(FORCE, abs=1e-5)
    assert (last["position"][2], last["velocity"][2]) == (-2, -0.5)
    w, x, y, z = last["quaternion"]
    assert np.arcsin(2 * (w * y - x * z)) == pytest.approx(-0.1, abs=1e-5)
    assert {"GUID_OPTIONS 8", "FRAME_CLASS 2"} <= set(start["defaults"].splitlines())
    options = start["options"]
    serials = [options[f"serial{i}"] for i in range(9)]
    assert all(re.fullmatch(r"none:|tcpclient:127\.0\.0\.1:\d+", serial) for serial in serials)
    assert start["receiver_held"] and options["sysid"] == "7"


def test_copters_sticks_are_a_receivers_packet(tmp_path):
    from pymavlink.dialects.v20 import development

    packet = stand_in(tmp_path, "arducopter").sticks([1000, 1500, 1750, 2000] * 2)
    message = development.MAVLink(None).decode(bytearray(packet))
    assert (message.get_type(), message.count) == ("RADIO_RC_CHANNELS", 8)
    assert message.channels[:4] == [-3200, 0, 1600, 3200]


def test_px4_gets_time_to_start_and_then_one_sample_a_tick(tmp_path):
    with stand_in(tmp_path, "px4") as px4:
        speeds = [px4.step(MOTION) / VEHICLE.max_rotor_rad_s for _ in range(8)]
        _, start, *samples = said(px4)
        assert px4.cable.read(0) == b"hello"
    assert speeds[-1].tolist() == [0.5, 0, 1, 0, 0, 0]
    assert set(np.diff([sample["time_usec"] for sample in samples])) == {5000}
    last = samples[-1]
    assert [last[f"{axis}acc"] for axis in "xyz"] == pytest.approx(FORCE, abs=0.25)
    assert last["zgyro"] == pytest.approx(-0.4, abs=0.01)
    assert last["abs_pressure"] == pytest.approx(965.88, abs=0.06)  # at 402 m
    lines = start["script"].splitlines()
    assert {"param set MAV_SYS_ID 7", "param set CBRK_SUPPLY_CHK 894281"} <= set(lines)
    assert all(
        f"param set {name} {value:g}" in lines
        for name, value in shipped_parameters("px4.params").items()
    )
    assert all(" -d /dev/" in line for line in lines if line.startswith("mavlink start"))


@pytest.mark.parametrize(
    ("name", "flaw", "words"),
    [
        ("arducopter", "exits", "ended with code 3.*no such frame"),
        ("px4", "exits", "ended with code 3.*no such frame"),
        ("arducopter", "silent", "did not answer"),
        ("px4", "silent", "did not answer"),
        ("arducopter", "babbles", "does not speak"),
        ("px4", "no_lockstep", "without lockstep"),
        ("px4", "hangs_up", "closed its link"),
    ],
)
def test_a_firmware_that_fails_is_named_with_the_cause(tmp_path, monkeypatch, name, flaw, words):
    monkeypatch.setenv("STAND_IN", flaw)
    if flaw == "silent":
        monkeypatch.setattr(process, "PATIENCE_S", 0.1)
    with pytest.raises(FirmwareError, match=words), stand_in(tmp_path, name) as firmware:
        firmware.step(MOTION)


def test_nothing_is_left_after_an_error(tmp_path, monkeypatch):
    monkeypatch.setenv("STAND_IN", "forks")
    with pytest.raises(KeyboardInterrupt), stand_in(tmp_path, "arducopter") as copter:
        copter.step(MOTION)
        first = said(copter)[0]
        raise KeyboardInterrupt
    assert len(first["pids"]) == 2 and all(map(has_ended, first["pids"]))
    assert not Path(first["folder"]).exists()


def test_the_firmware_ends_when_lumivo_is_killed(tmp_path):
    code = """if True:
        import os, pathlib, time
        from lumivo_ros.sim.closed_loop.firmware.process import FirmwareProcess
        firmware = FirmwareProcess(["sh", "-c", "echo $$; sleep 600"], pathlib.Path(%r))
        while not firmware.output():
            time.sleep(0.01)
        os.kill(os.getpid(), 9)
    """
    assert subprocess.run([sys.executable, "-c", code % str(tmp_path)]).returncode == -9
    assert has_ended(int((tmp_path / "console.log").read_text()))


@pytest.mark.parametrize(
    ("name", "built"), [("arducopter", "build/sitl/bin"), ("px4", "build/px4_sitl_default/bin")]
)
def test_a_build_is_found_from_its_checkout_or_its_folders(tmp_path, name, built):
    (tmp_path / built).mkdir(parents=True)
    program = install(tmp_path / built, name)
    for path in (tmp_path, program.parents[1], program.parent, program):
        assert find_build(path).program == program


def test_what_is_no_firmware_is_refused_in_one_line(tmp_path, capsys):
    for path, words in (
        (tmp_path / "absent", "no such file"),
        (install(tmp_path, "arduplane"), "expected the program arducopter or px4"),
    ):
        assert main(["fly", "--out", str(tmp_path / "out"), "--firmware", str(path)]) == 2
        assert words in capsys.readouterr().err
    (tmp_path / "px4").touch()
    build = find_build(tmp_path)
    firmware = build.kind(build.program, VEHICLE, 1, 0)
    with pytest.raises(FirmwareError, match="cannot start"), firmware:
        pass
    with pytest.raises(SettingsError, match="4, 6 or 8 rotors"):
        as_x_frame(VEHICLE.model_copy(update={"rotor_spins": (1, -1) * 5}))


def test_an_interrupted_flight_writes_its_files_and_its_time_line(tmp_path):
    build, rig = find_build(install(tmp_path, "arducopter")), half_resolution(simulated_rig())
    console = tmp_path / "firmware.log"
    flown = fly_firmware(build, Plan("hover", 2.0), rig, Settings(), lambda _: False, console)
    page = write_flight(tmp_path, flown).read_text()
    flight = json.loads((tmp_path / "summary.json").read_text())["flight"]
    assert (flight["ending"], flight["firmware"]) == ("interrupted", "ArduCopter")
    assert [0.005, "pilot", "arms"] in flight["timeline"] and "Time line of modes" in page
    assert (tmp_path / "truth.tum").exists() and "receiver_held" in console.read_text()
