"""The nodes on a simulated flight with random faults and killed nodes. Argument: minutes (30).

The flight goes forth and back along one path, so its images are rendered once and used again;
time only goes forward, and the IMU's samples are new.
"""

import contextlib
import os
import signal
import sys
import tempfile
import time
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "test" / "support"))

import ros_harness as ros  # noqa: E402

from lumivo_ros.nodes.runtime import topics  # noqa: E402
from lumivo_ros.nodes.runtime.environment import dds_profile  # noqa: E402
from lumivo_ros.pipeline.stages import STAGES  # noqa: E402
from lumivo_ros.sim.flight import FRAME_PERIOD_NS, Flight  # noqa: E402
from lumivo_ros.sim.paths import eight  # noqa: E402

LEG_S, FRAMES = 8.0, 160
EPOCH_NS = 1_700_000_000 * 10**9
FAULTS = ("no_right", "no_images", "no_imu", "dark", "cut_image", "nan", "old_stamp", "stall")
FAULT_EVERY_S, GROWTH_LIMIT_MB = 6.0, 25
PARTS, RISE_LIMIT = 10, 1.15


def forth_and_back(t: float) -> tuple[np.ndarray, float]:
    return eight(LEG_S / 3 * (1 - np.cos(np.pi * t / LEG_S)))


def events(flight: Flight, images: list, fault: dict) -> Iterator[tuple]:
    for k, (samples, _) in enumerate(flight.inertial()):
        kind = fault["kind"] if time.monotonic() < fault["until"] else ""
        samples["t_ns"] += EPOCH_NS
        if kind == "nan":
            samples["gyro"][::3] = np.nan
        if kind != "no_imu":
            yield from map(ros.imu_event, samples)
        pair, t_ns = images[FRAMES - abs(k % (2 * FRAMES) - FRAMES)], EPOCH_NS + k * FRAME_PERIOD_NS
        for role, image in zip(("left", "right"), pair):
            if kind == "no_images" or (kind, role) == ("no_right", "right"):
                continue
            message = ros.image_event(role, t_ns, image // 64 if kind == "dark" else image)[2]
            if kind == "cut_image":
                message.data = array("B", bytes(1000))
            if kind == "old_stamp" and k % 2:
                message.header.stamp.sec -= 100
            yield t_ns, role, message


class Saboteur:
    """Kills each node in turn; those that wait longest for their turn show any leak."""

    def __init__(self, up: ros.Command, minutes: float, fault: dict) -> None:
        self._up, self._fault, self._random = up, fault, np.random.default_rng(0)
        self._victims = list(self._random.permutation(sorted(up.nodes())))
        self._kill_every = max(round(minutes * 60 / 11 / FAULT_EVERY_S), 3)  # in faults
        self._due, self._stopped = time.monotonic() + FAULT_EVERY_S, 0
        self.done: Counter[str] = Counter()
        self.memory: dict[tuple[str, int], list] = defaultdict(list)

    def act(self) -> None:
        now = time.monotonic()
        if self._stopped and now > self._fault["until"]:
            os.kill(self._stopped, signal.SIGCONT)
            self._stopped = 0
        if now < self._due:
            return
        self._due, pids = now + FAULT_EVERY_S, self._up.nodes()
        for name, pid in pids.items():
            pages, shared = map(int, Path(f"/proc/{pid}/statm").read_text().split()[1:3])
            self.memory[name, pid].append((pages - shared) * os.sysconf("SC_PAGESIZE") / 1e6)
        kind = str(self._random.choice(FAULTS))
        self._fault.update(kind=kind, until=now + self._random.uniform(0.1, 0.5))
        if (self.done.total() + 1) % self._kill_every == 0:
            kind = "kill"
            self._victims.append(self._victims.pop(0))
            os.kill(pids[self._victims[-1]], signal.SIGKILL)
        elif kind == "stall":
            self._stopped = int(self._random.choice(list(pids.values())))
            os.kill(self._stopped, signal.SIGSTOP)
        self.done[kind] += 1


class Meter:
    """What the latency is made of, and how fast the machine is meanwhile."""

    def __init__(self, up: ros.Command, node: ros.Stranger, minutes: float) -> None:
        self._up, self._node, self._period_s = up, node, minutes * 60 / PARTS
        self._begun = self._probed = time.monotonic()
        self._used: dict[int, np.ndarray] = {}
        self._image = np.random.default_rng(0).integers(0, 255, (480, 752), np.uint8)
        self.parts: list[dict[str, list[float]]] = [defaultdict(list) for _ in range(PARTS)]

    def add(self, name: str, value: float) -> None:
        part = int((time.monotonic() - self._begun) / self._period_s)
        self.parts[min(part, PARTS - 1)][name].append(value)

    def sample(self) -> None:
        """Between two frames, once a second."""
        seconds = time.monotonic() - self._probed
        if seconds < 1.0:
            return
        self._probed, start_s, faults = time.monotonic(), time.thread_time(), 0.0
        cv2.pyrDown(self._image)
        sum(np.eye(3).trace() for _ in range(100))
        self.add("probe", 1e3 * (time.thread_time() - start_s))
        frames = seconds * 1e9 / FRAME_PERIOD_NS
        for name, pid in self._up.nodes().items():
            with contextlib.suppress(OSError, IndexError):  # it has just been killed
                fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
                used = np.array([int(fields[11]) + int(fields[12]), int(fields[7])])
                ticks, new_faults = (used - self._used.get(pid, used)) / frames
                self._used[pid], faults = used, faults + new_faults
                self.add(name, 1e3 * ticks / os.sysconf("SC_CLK_TCK"))
        self.add("faults", faults)
        self.add("offset", self._node.value("sync", "time_offset_ms"))
        self.add("places", self._node.value("mapper", "places"))

    def medians(self, name: str) -> np.ndarray:
        return np.array([np.median(part[name] or [np.nan]) for part in self.parts])

    def show(self) -> None:
        print("by tenths, the medians of: latency in ms; a fixed probe's CPU time in ms;")
        print("each node's CPU time in ms, and all page faults, a frame; the mapper's places;")
        print("the cameras' time offset in ms")
        for name in ("latency", "probe", *STAGES, "faults", "places", "offset"):
            print(f"{name:9}", *(f"{value:7.2f}" for value in self.medians(name)))


def main(minutes: float) -> int:
    ros.stay_on_this_machine()
    cv2.setNumThreads(1)
    os.environ.update(dds_profile())
    flight = Flight(forth_and_back, minutes * 60, rotors=False)
    images = [(shot.left, shot.right) for shot, _ in zip(flight, range(FRAMES + 1))]
    fault, latencies = {"kind": "", "until": 0.0}, []
    with (
        tempfile.TemporaryDirectory() as folder,
        ros.Stranger() as node,
        ros.Command(Path(folder, "log"), "up", "--calib", "euroc") as up,
    ):
        poses = node.listen("/lumivo/odometry_camera")
        for topic in (topics.ODOMETRY, topics.PATH, topics.LANDMARKS, topics.OVERLAY, topics.LOOPS):
            node.node.create_subscription(topic.ros_type, f"/lumivo/{topic.name}", lambda _: 0, 1)
        node.advertise()
        up.until(node.is_heard)
        saboteur, meter, places = Saboteur(up, minutes, fault), Meter(up, node, minutes), []

        def meanwhile(t_ns: int, role: str) -> None:
            saboteur.act()
            if role == "imu" and t_ns % FRAME_PERIOD_NS > 0.7 * FRAME_PERIOD_NS:
                meter.sample()
            while poses:
                pose, arrived = poses.pop(0), node.arrivals["/lumivo/odometry_camera"].pop(0)
                latencies.append(1e3 * (arrived - node.sent_s[ros.stamp_ns(pose)]))
                meter.add("latency", latencies[-1])
                places.append((ros.stamp_ns(pose), *ros.pose_of(pose)[:3, 3]))

        node.play(events(flight, images, fault), meanwhile)
        resets, log = node.value("tracker", "resets"), up.log
        ended_well = up.interrupt() == 0 and "Traceback" not in log
    # A process's first half minute is its start.
    growth = {k: max(mb[5:]) - mb[5] for k, mb in saboteur.memory.items() if len(mb) > 6}
    worst, third = max(growth, key=lambda k: growth[k]), PARTS // 3
    scaled = meter.medians("latency") / meter.medians("probe")
    rise = np.median(scaled[-third:]) / np.median(scaled[:third])
    slowest, share = np.percentile(latencies, 99), len(latencies) / len(flight)
    stamps, *position = np.transpose(places)
    gap_s, far_m = (
        np.diff([*stamps, max(node.sent_s)]).max() / 1e9,
        np.linalg.norm(position, axis=0).max(),
    )
    print(f"{minutes:g} minutes; faults: {dict(saboteur.done)}; {resets:.0f} resets")
    print(f"{share:.1%} of frames have a pose; longest gap {gap_s:.1f} s; farthest {far_m:.1f} m")
    meter.show()
    print(f"latency: {rise:.2f} times as high at last, in probes; 99 % {slowest:.0f} ms")
    print(f"memory grew by at most {growth[worst]:.1f} MB in a process's life ({worst[0]})")
    respawns = log.count("starting it again") == saboteur.done["kill"]
    bounded = rise < RISE_LIMIT and slowest < 500 and growth[worst] < GROWTH_LIMIT_MB
    if growth[worst] >= GROWTH_LIMIT_MB:
        print(f"{worst[0]}, MB every {FAULT_EVERY_S:g} s:", np.round(saboteur.memory[worst]))
    if not (ended_well and respawns and gap_s < 20):
        print(log, *node.reports.items(), sep="\n")
    return 0 if ended_well and respawns and bounded and gap_s < 20 and far_m < 30 else 1


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if sys.argv[1:] else 30.0))
