"""What loops and the bundle adjustment gain and cost, finding a saved map, and its growth.

usage: mapping.py [FIRST SECOND [RECORDING:SENSORS]...]

FIRST and SECOND are flights of over a minute through one room, with stereo, an IMU and ground truth
in one frame; by default they are simulated. Further recordings only enter the table of loops.
"""

import dataclasses
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from lumivo_ros.backend.smoothing import Smoother
from lumivo_ros.config import load_settings
from lumivo_ros.geometry.rectification import RectifiedRig
from lumivo_ros.mapper.stage import Mapper
from lumivo_ros.messages import MAP_POINT
from lumivo_ros.pipeline.runner import Pipeline, Step, compile_kernels
from lumivo_ros.recordings import Trajectory, open_recording
from lumivo_ros.recordings.playback import RecordingReader
from lumivo_ros.recordings.selection import select_sensors
from lumivo_ros.report.metrics import fit_points
from lumivo_ros.sim.recording import write_recording
from lumivo_ros.sync.images import RawImage

STARTS_S, FOUND_WITHIN_S, FOUND_WITHIN_M = (20, 40, 60), 3.0, 0.05
CPU_SHARE_LIMIT, GROWTH_LIMIT, PASSES = 0.25, 2.0, 10
FALSE_LOOP_M = 0.2
NO_POINTS = np.zeros(0, MAP_POINT)
shortfalls: list[str] = []


class Flown:
    """A recording's keyframes, tracked once so that many mappers can be tried on them."""

    def __init__(self, path: Path, sensors: str, saved_map: Path | None = None) -> None:
        recording = open_recording(path)
        self.name, self.sensors = path.name, sensors
        self.rig = select_sensors(recording, recording.rig(), sensors)
        self._truth = recording.ground_truth(recording.rig())
        self.smoother, self.pairs, self.frames = Smoother(), [], 0
        self.mapper_ms = self.others_ms = 0.0
        self.late_starts: dict[int, list[Step]] = {start: [] for start in STARTS_S}
        pipeline, late, first_ns = Pipeline(self.rig, load_settings()), {}, None
        for messages in RecordingReader(recording, self.rig).decoded_batches():
            for step in pipeline.feed(messages):
                self._keep(step)
            stamps = [message.t_ns for message in messages if isinstance(message, RawImage)]
            if not stamps:
                continue
            first_ns = stamps[0] if first_ns is None else first_ns
            for start in STARTS_S if saved_map else ():
                if 0 <= (stamps[0] - first_ns) * 1e-9 - start < 2 * FOUND_WITHIN_S:
                    if start not in late:
                        settings = load_settings(overrides={"mapper.load": str(saved_map)})
                        late[start] = Pipeline(self.rig, settings)
                    self.late_starts[start] += late[start].feed(messages)

    def _keep(self, step: Step) -> None:
        self.smoother.add(step.tracked, step.window)
        self.frames += 1
        self.mapper_ms += step.cpu_ms["mapper"]
        self.others_ms += sum(step.cpu_ms.values()) - step.cpu_ms["mapper"]
        if step.window is not None:
            left, *others = step.tracked.keyframe.images
            images = left, *(dataclasses.replace(image, pixels=None) for image in others)
            left_only = dataclasses.replace(step.tracked.keyframe, images=images)
            self.pairs.append((left_only, step.window))

    def true_positions(self, t_ns: np.ndarray, lever: np.ndarray | None = None) -> np.ndarray:
        truth: Trajectory = self._truth
        positions = truth.positions if lever is None else (truth.poses @ lever)[:, :3]
        times = (t_ns - truth.t_ns[0], truth.t_ns - truth.t_ns[0])
        return np.stack([np.interp(*times, column) for column in positions.T], axis=-1)

    def fit(self, keyframes: dict[int, np.ndarray]) -> tuple[np.ndarray, float, float]:
        """T_world_map, the scale that goes before it, and the ATE."""
        t_ns, poses = self.smoother.trajectory(keyframes)
        true, positions = self.true_positions(t_ns), poses[:, :3, 3]
        T, scale = fit_points(positions, true, fit_scale=self.sensors == "mono")
        errors = scale * positions @ T[:3, :3].T + T[:3, 3] - true
        return T, scale, float(np.sqrt((errors**2).sum(1).mean()))

    def mapper(self, *overrides: str) -> Mapper:
        return Mapper(self.rig, load_settings(overrides=overrides), keep_history=True)


def side_by_side(mappers: list[Mapper], pairs: list) -> tuple[list[list], np.ndarray]:
    """Each mapper's updates and CPU seconds. They take turns, as a machine's speed drifts."""
    updates, seconds = [[] for _ in mappers], np.zeros(len(mappers))
    for turn, pair in enumerate(pairs):
        for k in np.roll(range(len(mappers)), turn):
            start = time.thread_time()
            updates[k].append(mappers[k].process(*pair))
            seconds[k] += time.thread_time() - start
    return updates, seconds


def require(holds: bool, what: str) -> None:
    if not holds:
        shortfalls.append(what)


def print_loops(flown: Flown) -> None:
    graphs = (("mapper.adjust=false", f"mapper.screening={on}") for on in ("true", "false"))
    mappers = [flown.mapper(*overrides) for overrides in (*graphs, ())]
    camera = RectifiedRig(flown.rig, load_settings().sync.max_pixels).T_body_cam[:, 3]
    errors, loops = [flown.fit(flown.smoother.keyframes)[2]], []
    all_updates, seconds = side_by_side(mappers, flown.pairs)
    for mapper, updates in zip(mappers, all_updates, strict=True):
        start = time.thread_time()
        final = mapper.finish(flown.smoother.keyframes, NO_POINTS)
        finish_s = time.thread_time() - start
        _, scale, ate = flown.fit(final.keyframes)
        # Also the loops that were accepted and later dropped are judged.
        ever = np.concatenate([final.loops] + [update.loops for update in updates])
        ends = [flown.true_positions(ever[stamp], camera) for stamp in ("t_ns", "place_t_ns")]
        lengths = scale * np.linalg.norm(ever["position"] - ever["place_position"], axis=1)
        wrong = np.abs(lengths - np.linalg.norm(ends[0] - ends[1], axis=1)) > FALSE_LOOP_M
        require(not wrong.any(), f"{flown.name}: false loops")
        errors.append(ate)
        loops.append(len(final.loops))
    require(flown.mapper_ms < CPU_SHARE_LIMIT * flown.others_ms, f"{flown.name}: the mapper's CPU")
    cells = [f"{1e3 * errors[k]:.1f}" for k in (0, 1, 3)]
    cells += [
        f"{loops[0]} / {loops[1]}",
        f"{1e3 * seconds[-1] / flown.frames:.2f}",
        f"{finish_s:.1f}",
    ]
    print("|", " | ".join([flown.name, flown.sensors, *cells]), "|")


def print_late_starts(second: Flown, T_world_map: np.ndarray) -> None:
    for start, steps in second.late_starts.items():
        found = next((step for step in steps if step.mapped and step.mapped.located), None)
        if found is None:
            require(False, f"the start at {start} s never found itself")
            continue
        state = found.tracked.state
        position = (T_world_map @ found.mapped.T_map_odom @ state.T_odom_body)[:3, 3]
        error = np.linalg.norm(position - second.true_positions(np.array(state.t_ns)))
        seconds = (state.t_ns - steps[0].frame.t_ns) * 1e-9
        print(f"start at {start} s: located after {seconds:.2f} s, {1e3 * error:.1f} mm off")
        require(seconds < FOUND_WITHIN_S and error < FOUND_WITHIN_M, f"the start at {start} s")


def as_pass(flown: Flown, number: int) -> Iterator[tuple]:
    """A flight's keyframes as they would come after a reset, an hour after the last pass."""
    for keyframe, window in flown.pairs:
        epoch, t_ns = keyframe.epoch + 1000 * number, keyframe.t_ns + number * 3600 * 10**9
        yield (
            dataclasses.replace(keyframe, epoch=epoch, t_ns=t_ns),
            dataclasses.replace(window, epoch=epoch),
        )


def print_growth(first: Flown, second: Flown, folder: Path) -> None:
    """The long flight is the two in turn, so the light changes too."""
    short, long = first.mapper(), first.mapper()
    side_by_side([short], first.pairs)
    for number in range(PASSES):
        side_by_side([long], list(as_pass((first, second)[number % 2], number)))
    sizes = [mapper.save(folder / "grown.map").stat().st_size / 1e6 for mapper in (short, long)]
    seconds = side_by_side([short, long], list(as_pass(first, PASSES)))[1]
    ms = 1e3 * seconds / len(first.pairs)
    print(f"1 and {PASSES} passes: map {sizes[0]:.1f} and {sizes[1]:.1f} MB,", end=" ")
    print(f"then {ms[0]:.2f} and {ms[1]:.2f} ms a keyframe")
    require(sizes[1] < GROWTH_LIMIT * sizes[0], "the map's growth")
    require(ms[1] < GROWTH_LIMIT * ms[0], "the growth of the time per query")


def main(arguments: list[str], folder: Path) -> None:
    cv2.setNumThreads(1)  # the times are those of this thread
    paths = [Path(path) for path in arguments[:2]]
    for light in ("steady", "switched")[len(paths) :]:
        paths.append(folder / light)
        write_recording(paths[-1], seconds=70, light=light, seed=1, path="dash")
    compile_kernels(load_settings())
    first = Flown(paths[0], "stereo,imu")
    saver = first.mapper()
    side_by_side([saver], first.pairs)
    T_world_map = first.fit(saver.finish(first.smoother.keyframes, NO_POINTS).keyframes)[0]
    second = Flown(paths[1], "stereo,imu", saver.save(folder / "first.map"))
    print_late_starts(second, T_world_map)
    print_growth(first, second, folder)
    print("ATE in mm; loops with screening / without:")
    print("| Recording | Sensors | Odometry | Pose graph | Adjusted | Loops |", end=" ")
    print("Mapper (ms a frame) | Adjustment (s) |")
    print_loops(first)
    print_loops(second)
    for other in arguments[2:]:
        path, sensors = other.rsplit(":", 1)
        print_loops(Flown(Path(path), sensors))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:], Path(scratch))
    sys.exit(f"short of the target: {'; '.join(shortfalls)}" if shortfalls else 0)
