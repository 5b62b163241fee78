"""CPU time of sensor sets and options against stereo with an IMU, and the slowest frames.

A machine's speed drifts, and every run does the same work. So each frame's time is the least of
five runs, which take turns.
"""

import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

from lumivo_ros.cli.threads import limit_library_threads

limit_library_threads()

import numpy as np  # noqa: E402

from lumivo_ros.config import Settings, load_settings  # noqa: E402
from lumivo_ros.geometry.rig import Rig  # noqa: E402
from lumivo_ros.pipeline.runner import Pipeline, compile_kernels  # noqa: E402
from lumivo_ros.pipeline.stages import STAGES  # noqa: E402
from lumivo_ros.recordings import open_recording  # noqa: E402
from lumivo_ros.recordings.playback import RecordingReader  # noqa: E402
from lumivo_ros.sim.flight import Flight  # noqa: E402
from lumivo_ros.sim.rigs import simulated_rig  # noqa: E402
from lumivo_ros.sync.images import sensor_messages  # noqa: E402

CLIP = Path(__file__).resolve().parents[2] / "shared" / "data" / "euroc-mh01"
RUNS = 5
FIRST_POSE = """
import sys
from lumivo_ros.api import Odometry
from lumivo_ros.recordings import open_recording
from lumivo_ros.sync.images import RawImage
recording = open_recording(sys.argv[1])
odometry = Odometry(recording.rig())
for message in recording.messages(recording.rig()):
    if not isinstance(message, RawImage):
        for sample in message:
            odometry.push_imu(*sample)
    elif message.camera == "left":
        left = message
    else:
        odometry.push_images(left.t_ns, left.decode(), message.decode())
    if odometry.state():
        break
"""


def times_ms(rig: Rig, settings: Settings, batches: list) -> np.ndarray:
    """By frame and stage."""
    pipeline = Pipeline(rig, settings)
    rows = [list(step.cpu_ms.values()) for batch in batches for step in pipeline.feed(batch)]
    return np.array(rows)


def main() -> int:
    if not CLIP.is_dir():
        print(f"skipped: needs the EuRoC clip in {CLIP}")
        return 0
    recording, flight = (
        open_recording(CLIP),
        Flight("eight", 10, rig=simulated_rig("stereo,imu,thermal")),
    )
    rig, lines = recording.rig(), load_settings(overrides=["frontend.lines=true"])
    clip = list(RecordingReader(recording, rig).decoded_batches())
    rendered = [list(sensor_messages(*shot)) for shot in flight]
    jobs = {
        "clip": (rig, Settings(), clip),
        "clip, lines": (rig, lines, clip),
        "clip, mono, fast": (Rig(rig.left), load_settings("fast"), clip),
        "rendered": (replace(flight.rig, thermal=None), Settings(), rendered),
        "rendered, thermal": (flight.rig, Settings(), rendered),
    }
    compile_kernels(lines)
    runs = [{name: times_ms(*job) for name, job in jobs.items()} for _ in range(RUNS)]
    least = {name: np.min([run[name] for run in runs], axis=0) for name in jobs}
    mean = {name: times.sum(1).mean() for name, times in least.items()}
    for name, times in least.items():
        stages = ", ".join(f"{stage} {ms:.2f}" for stage, ms in zip(STAGES, times.mean(0)))
        print(f"{name}: {mean[name]:.2f} ms a frame ({stages})")
    tracker, start = least["clip"][:, STAGES.index("tracker")], time.perf_counter()
    subprocess.run([sys.executable, "-c", FIRST_POSE, CLIP], check=True)
    figures = [
        ("warm start to the first pose, s", time.perf_counter() - start, 5.0),
        ("one camera with the fast preset, ms a frame", mean["clip, mono, fast"], 1000 / 300),
        ("share that lines add", mean["clip, lines"] / mean["clip"] - 1, 0.5),
        ("share that thermal adds", mean["rendered, thermal"] / mean["rendered"] - 1, 0.5),
        (
            "tracker's 99th percentile over its median",
            np.percentile(tracker, 99) / np.median(tracker),
            2.0,
        ),
    ]
    for name, value, limit in figures:
        print(f"{'ok   ' if value <= limit else 'SHORT'} {name}: {value:.2f} of {limit:.2f}")
    return any(value > limit for _, value, limit in figures)


if __name__ == "__main__":
    sys.exit(main())
