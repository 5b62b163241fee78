"""The stages, called in order."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from lumivo_ros.backend.stage import Backend
from lumivo_ros.config import Settings
from lumivo_ros.frontend.stage import Frontend
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.mapper.results import MapUpdate
from lumivo_ros.mapper.stage import Mapper
from lumivo_ros.messages import Frame, MotionPrior, State, Tracked, WindowState
from lumivo_ros.photometric.model import Calibration
from lumivo_ros.pipeline.warm_up import warm_up_flights, without_files
from lumivo_ros.pipeline.work import Job, Stopwatch, Worker
from lumivo_ros.sync.stage import Sync
from lumivo_ros.tracker.stage import Tracker

_BACKLOG = 8  # steps that may wait for the mapper
STAGES = ("sync", "frontend", "tracker", "backend", "mapper")


@dataclass(frozen=True, eq=False)
class Step:
    """All that one frame produced."""

    frame: Frame
    prior: MotionPrior | None
    tracked: Tracked
    window: WindowState | None  # the backend's result for this frame's keyframe
    cpu_ms: dict[str, float]  # per stage
    mapped: MapUpdate | None = None  # the mapper's result for this frame's keyframe


class Pipeline:
    def __init__(
        self, rig: Rig, settings: Settings, *, keep_history: bool = False, overlap: bool = False
    ) -> None:
        """`keep_history` lets the mapper optimise over all keyframes at the end.

        With `overlap` the backend and the mapper run in a thread, beside the next frames. The
        results are the same, but a step is returned a few frames later.
        """
        self._sync = Sync(rig, settings.sync)
        self._frontend = Frontend(rig, settings) if settings.frontend.prior and rig.right else None
        self._tracker = Tracker(rig, settings)
        self._backend = Backend(rig, settings) if settings.backend.enabled else None
        mapping = settings.mapper.enabled and settings.backend.enabled and rig.left
        self.mapper = Mapper(rig, settings, keep_history=keep_history) if mapping else None
        # As in flight, the tracker hears from the backend only some frames later.
        self._on_the_way: deque[Job | None] = deque([None] * settings.backend.delay_frames)
        self._unfinished: deque[tuple[Step, Job | None, Job | None]] = deque()
        self._worker = Worker(overlap)
        self._watch = Stopwatch(STAGES)

    def push_imu(self, samples: np.ndarray) -> list[Step]:
        """Take IMU_SAMPLE rows. A frame is tracked once the IMU has reached its stamp."""
        self._watch.start()
        return self._track(self._sync.push_imu(samples))

    def push_images(
        self, t_ns: int, left: np.ndarray, right: np.ndarray | None = None, exposure_s: float = 0.0
    ) -> list[Step]:
        """Take raw 8-bit images; an unusable one raises InputError and changes nothing."""
        self._watch.start()
        return self._track(self._sync.push_images(t_ns, left, right, exposure_s))

    def push_thermal(self, t_ns: int, image: np.ndarray) -> list[Step]:
        """Take a raw 16-bit or 8-bit image, before the visible ones of the same stamp."""
        self._watch.start()
        return self._track(self._sync.push_thermal(t_ns, image))

    def finish(self) -> list[Step]:
        """Track the frames that still wait for IMU samples."""
        self._watch.start()
        return self._track(self._sync.finish()) + self._finished(backlog=0)

    def state(self) -> State | None:
        """The state at the newest IMU sample, or None before the first pose."""
        return self._tracker.extrapolate(self._sync.imu_since_last_frame())

    def reset(self) -> None:
        """Let go of the landmarks, and start again from the last pose."""
        self._tracker.reset()

    def photometric_calibration(self) -> Calibration | None:
        """What has been learned of the left camera, if calibration is online."""
        return self._tracker.photometric_calibration()

    def _track(self, frames: list[Frame]) -> list[Step]:
        self._watch.lap("sync")
        for frame in frames:
            self._step(frame)
        return self._finished(_BACKLOG)

    def _step(self, frame: Frame) -> None:
        self._watch.start()
        prior = self._frontend.process(frame) if self._frontend and frame.left is not None else None
        self._watch.lap("frontend")
        if (arrived := self._on_the_way.popleft()) is not None:
            self._tracker.adopt(arrived.result())
            self._sync.adopt(arrived.result())
        tracked = self._tracker.process(frame, prior)
        self._watch.lap("tracker")
        keyframe, mapper, window, mapped = tracked.keyframe, self.mapper, None, None
        if keyframe and self._backend:
            window = self._worker.start(self._backend.process, keyframe)
            if mapper:
                mapped = self._worker.start(mapper.process, keyframe, window)
        self._on_the_way.append(window)
        self._unfinished.append(
            (Step(frame, prior, tracked, None, self._watch.take()), window, mapped)
        )

    def _finished(self, backlog: int) -> list[Step]:
        steps = []
        while self._unfinished:
            step, window, mapped = self._unfinished[0]
            if len(self._unfinished) <= backlog and not all(
                job.done() for job in (window, mapped) if job
            ):
                break
            self._unfinished.popleft()
            if window:
                update = mapped.result() if mapped else None
                step = replace(step, window=window.result(), mapped=update)
                step.cpu_ms.update(backend=window.cpu_ms, mapper=mapped.cpu_ms if mapped else 0.0)
            steps.append(step)
        return steps


def compile_kernels(settings: Settings, rig: Rig | None = None) -> None:
    """Compile or load every kernel that the rig may need, so that no frame has to wait for one."""
    for stand_in, shots in warm_up_flights(thermal=rig is None or rig.thermal is not None):
        pipeline = Pipeline(stand_in, without_files(settings))
        for t_ns, samples, left, right, thermal in shots:
            pipeline.push_imu(samples)
            if stand_in.thermal:
                pipeline.push_thermal(t_ns, thermal)
            pipeline.push_images(t_ns, left, right)
            pipeline.state()
