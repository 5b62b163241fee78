"""The one runner: it feeds sensor messages to the stages, and calls those in order."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from lumivo_ros.backend.stage import Backend
from lumivo_ros.config import Settings
from lumivo_ros.doctor.stage import Checkup
from lumivo_ros.frontend.stage import Frontend
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.mapper.results import MapUpdate
from lumivo_ros.mapper.stage import Mapper
from lumivo_ros.messages import Frame, MotionPrior, State, Tracked, WindowState
from lumivo_ros.photometric.model import Calibration
from lumivo_ros.pipeline.stages import STAGES, camera_roles, estimator_stages, needs_frontend
from lumivo_ros.pipeline.warm_up import warm_up_flights, without_files
from lumivo_ros.pipeline.work import Job, Stopwatch, Worker
from lumivo_ros.sync.images import RawImage, SensorMessage
from lumivo_ros.sync.stage import Sync
from lumivo_ros.tracker.stage import Tracker
from lumivo_ros.vehicle.airframe import Mount
from lumivo_ros.vehicle.odometry import VehicleOdometry

_BACKLOG = 8  # steps that may wait for the mapper; each holds its images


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
        rig = settings.rig_in_use(rig)
        stages = estimator_stages(settings, camera_roles(rig))
        self._settings, self._sync = settings, Sync(rig, settings.sync)
        self._frontend = Frontend(rig, settings) if "frontend" in stages else None
        self._tracker, self._checkup = Tracker(rig, settings), Checkup(rig, settings)
        self._backend = Backend(rig, settings) if "backend" in stages else None
        self.mapper = (
            Mapper(rig, settings, keep_history=keep_history) if "mapper" in stages else None
        )
        # As in flight, the tracker hears from the backend only some frames later.
        self._on_the_way: deque[Job | None] = deque([None] * settings.backend.delay_frames)
        self._unfinished: deque[tuple[Step, Job | None, Job | None]] = deque()
        self._clock_offset_ns = 0  # of the last frame
        self._worker = Worker(overlap)
        self._watch = Stopwatch(STAGES)

    def feed(self, messages: Iterable[SensorMessage]) -> list[Step]:
        """Take images and arrays of IMU_SAMPLE in order of arrival; give the finished steps.

        What is unusable costs a warning. A frame is tracked once the IMU has reached its stamp.
        """
        steps = []
        for message in messages:
            self._watch.start()
            self._sync.push(message)
            steps += self._track(self._sync.frames())
        return steps

    def check(self, image: RawImage) -> None:
        """Raise InputError for an image that `feed` would refuse at once."""
        self._sync.check(image)

    def finish(self) -> list[Step]:
        """Track the frames that still wait for IMU samples."""
        self._watch.start()
        return self._track(self._sync.finish()) + self._finished(backlog=0)

    def state(self) -> State | None:
        """The state at the newest IMU sample, or None before the first pose."""
        samples = self._sync.imu_since_last_frame()
        state = self._tracker.extrapolate(samples)
        state = state and self._checkup.explain(state)
        # The IMU shows a step of the clock before any frame does.
        step_ns = self._sync.imu_clock_offset_ns - self._clock_offset_ns if len(samples) else 0
        return replace(state, t_ns=state.t_ns + step_ns) if state and step_ns else state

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
        frontend = self._frontend if needs_frontend(self._settings, frame) else None
        prior = frontend.process(frame) if frontend else None
        self._watch.lap("frontend")
        if (arrived := self._on_the_way.popleft()) is not None:
            self._tracker.adopt(arrived.result())
            self._sync.adopt(arrived.result())
        tracked = self._checkup.process(frame, self._tracker.process(frame, prior))
        self._clock_offset_ns = frame.clock_offset_ns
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
    deque(fly_warm_up(settings, thermal=rig is None or rig.thermal is not None), maxlen=0)


def fly_warm_up(settings: Settings, thermal: bool) -> Iterator[tuple[Rig, list[Step]]]:
    for stand_in, shots in warm_up_flights(thermal):
        pipeline, steps = Pipeline(stand_in, without_files(settings)), []
        describe = VehicleOdometry(Mount(stand_in, settings.control.vehicle))
        for messages in shots:
            steps += pipeline.feed(messages)
            if state := pipeline.state():
                describe(state)
        yield stand_in, steps
