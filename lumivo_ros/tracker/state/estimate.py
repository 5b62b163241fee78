"""The live estimate: the filter, what it was fed since the backend last spoke, and its output."""

import itertools
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from lumivo_ros.geometry.poses import (
    inverse,
    orthonormalised,
    pose_error,
    pose_step,
    rotation_matrix,
)
from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.preintegration import GRAVITY, Motion, preintegrate
from lumivo_ros.inertial.samples import turn_samples
from lumivo_ros.inertial.start import after_loss
from lumivo_ros.messages import IMU_SAMPLE, Frame, State, WindowState
from lumivo_ros.tracker.state.coasting import RIVAL, Coasting
from lumivo_ros.tracker.state.extrapolation import RATE_SAMPLES, Extrapolation
from lumivo_ros.tracker.state.filter import MotionFilter, turned
from lumivo_ros.tracker.state.measurements import HeightFix, Measurement, Revision, stretched_pose
from lumivo_ros.tracker.state.output_smoother import LastSecond, OutputSmoother
from lumivo_ros.tracker.status import StatusMachine

_ACCELERATION, _JERK = 2.0, 30.0  # usual ones, of metres and of radians
_HISTORY_NS = 20_000_000_000  # a later answer of the backend is not used
_TURN_S = 0.14  # a drone's rate of turn changes in about this time


@dataclass(eq=False)
class _Entry:
    t_ns: int
    samples: np.ndarray
    noise: Densities | None  # None without an IMU
    T_odom_body: np.ndarray
    fixes: list[Measurement | Revision] = field(default_factory=list)
    keyframe_id: int | None = None


class Estimate:
    def __init__(
        self,
        frame: Frame,
        motion: Motion,
        covariance: np.ndarray,
        noise: Densities | None,
        metric: bool,
    ) -> None:
        """The IMU is used once lengths are metric."""
        t_ns = frame.t_ns
        self._filter = MotionFilter(t_ns, motion, covariance, noise is not None and metric)
        self.metric, self.scale = metric, 1.0
        self._R_body_imu: np.ndarray | None = None
        self._cut_ns = t_ns + frame.time_offset_ns  # the last frame's end by the IMU's clock
        self._smoother, self._last_second = OutputSmoother(), LastSecond()
        self._history = deque([_Entry(t_ns, _NO_SAMPLES, noise, motion.T_odom_body)])
        self._window_motion = np.zeros((3, 3))
        self.coasting = Coasting()
        self._keyframe_ns = t_ns
        self._ahead: Extrapolation | None = None
        self._disputed = np.zeros((3, 3))  # what past rivals and datums add to the position's
        self._gyro = motion.bias[:3]

    @property
    def T_odom_body(self) -> np.ndarray:
        return self._filter.motion.T_odom_body

    @property
    def t_ns(self) -> int:
        return self._filter.t_ns

    @property
    def motion(self) -> Motion:
        return self._filter.motion

    @property
    def inertial(self) -> bool:
        return self._filter.inertial

    @property
    def published_pose(self) -> np.ndarray:
        return self._smoother.apply(self.T_odom_body)

    def covariance(self) -> np.ndarray:
        """15x15, in odom."""
        return self._filter.covariance()

    def pose_covariance(self) -> np.ndarray:
        """6x6, against the landmarks and along the body's axes."""
        return self._filter.pose_covariance()

    def local_covariance(self) -> np.ndarray:
        """15x15, against the landmarks and in odom."""
        return self._filter.local

    def chi2(self, measurement: Measurement) -> float:
        return self._filter.chi2(measurement)

    def set_clock(self, frame: Frame) -> None:
        """Take this frame for the present, though its stamp does not follow the last."""
        self._filter.t_ns, self._cut_ns = frame.t_ns, frame.t_ns + frame.time_offset_ns
        self._history = deque([replace(self._history[-1], t_ns=frame.t_ns, keyframe_id=None)])
        self._last_second = LastSecond()

    def succeed(self, lost: "Estimate") -> None:
        """For a second yet, the last second's motion reaches back into what that one missed."""
        self._last_second.begin_with(self.t_ns, lost.local_covariance()[:3, :3])

    def drop_rival(self) -> None:
        apart = self.coasting.separation(RIVAL, self.motion)[:3]
        self._disputed = self._disputed + np.outer(apart, apart)
        self.coasting.drop_rival()

    def restart(self, samples: np.ndarray, suspect: bool) -> bool:
        """Go on with new landmarks. False if tilt or velocity has to be found anew.

        A `suspect` state keeps its values, but they may be as wrong as they are large.
        """
        before = self.T_odom_body
        motion, covariance, known = after_loss(self.motion, self.covariance(), samples, suspect)
        self._filter.restart(motion, covariance)
        self._history[-1].T_odom_body = self.T_odom_body
        self._smoother.absorb(before, self.T_odom_body)
        if self.coasting.has_rival:
            self.drop_rival()
        self.coasting = Coasting()
        return known

    def slow_down(self, seconds: float, climb_is_known: bool = False) -> None:
        self._filter.slow_down(seconds, climb_is_known)

    def doubt_height(self, variance: float) -> None:
        """What the height was measured from has grown so much less certain."""
        self._disputed = self._disputed + np.diag((0.0, 0.0, variance))

    @property
    def samples(self) -> np.ndarray:
        """Those that led to this frame."""
        return self._history[-1].samples

    @property
    def since_keyframe_s(self) -> float:
        return (self.t_ns - self._keyframe_ns) * 1e-9

    @property
    def speed_sigma(self) -> float:
        return float(np.sqrt(self._filter.local[6:9, 6:9].trace()))

    @property
    def local_sigma_m(self) -> float:
        return float(np.sqrt(self._filter.local[:3, :3].trace()))

    def measured_pose_at(self, t_ns: int) -> np.ndarray | None:
        """None for a frame that is too long ago, or whose pose was only predicted."""
        entry = next((e for e in reversed(self._history) if e.t_ns == t_ns), None)
        fixes = [fix for fix in entry.fixes if not isinstance(fix, HeightFix)] if entry else []
        measured = entry and (fixes or entry.keyframe_id is not None)
        return entry.T_odom_body if entry and measured else None

    def look_back(self, age_ns: int, T_now: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The body's pose a moment ago relative to now, and its covariance.

        Without an IMU it follows a curve through the last frames and `T_now`, a guess at this one.
        """
        T, velocity, bias = self._filter.motion
        seconds, rate = age_ns * 1e-9, T[:3, :3].T @ self._filter.rate
        earlier = list(itertools.islice(reversed(self._history), 1, 3))
        if self._filter.inertial and len(self.samples):
            samples = self._in_body(self.samples)
            since = samples["gyro"][samples["t_ns"] >= samples["t_ns"][-1] - age_ns]
            rate = (since.mean(0) if len(since) else self._gyro) - bias[:3]
            sigmas = seconds * np.repeat((0.03, 0.01), 3)
        elif len(earlier) == 2 and T_now is not T and all(entry.fixes for entry in earlier):
            a, b = ((self._filter.t_ns - entry.t_ns) * 1e-9 for entry in earlier)
            step = pose_error(T_now, earlier[0].T_odom_body) * (b - seconds) / a
            step += pose_error(T_now, earlier[1].T_odom_body) * (seconds - a) / b
            sigma = _JERK / 6 * seconds * (a - seconds) * (b - seconds)
            return pose_step(step * seconds / (b - a)), sigma**2 * np.eye(6)
        else:
            sigmas = np.full(6, 0.5 * _ACCELERATION * seconds * (seconds + 0.1))
        return pose_step(-seconds * np.r_[velocity @ T[:3, :3], rate]), np.diag(sigmas**2)

    def mean_reading(self, sensor: str) -> np.ndarray:
        """Of "gyro" or "accel" over the last frame, in the body's axes."""
        return self._in_body(self.samples)[sensor].mean(0)

    def sure_twist(self) -> np.ndarray:
        """The twist, less three standard deviations of it."""
        twist = self.twist().reshape(2, 3)
        if not self.inertial:
            return twist
        variances = self._filter.local.diagonal()[6:12].reshape(2, 3).sum(1)
        sizes = np.sqrt((twist**2).sum(1)) + 1e-12
        return twist * np.maximum(1 - 3 * np.sqrt(variances) / sizes, 0.0)[:, None]

    def twist(self) -> np.ndarray:
        """Velocity and angular velocity along the body's axes."""
        T, velocity, bias = self._filter.motion
        rate = self._gyro - bias[:3] if self._filter.inertial else self._filter.rate @ T[:3, :3]
        return np.concatenate((velocity @ T[:3, :3], rate))

    def predict(self, frame: Frame, samples: np.ndarray, noise: Densities | None) -> None:
        t_ns, cut_ns = frame.t_ns, frame.t_ns + frame.time_offset_ns
        if noise is not None and len(samples) < 2:
            samples = self._guess_samples(cut_ns)
        elif noise is not None:
            self._gyro = _mean_rate(self._in_body(samples))
        self._cut_ns = cut_ns
        entry = _Entry(t_ns, samples, noise, self.T_odom_body)
        self._advance(entry, live=True)
        entry.T_odom_body = self.T_odom_body
        self._history.append(entry)
        self._forget_before(t_ns - _HISTORY_NS)

    def fuse(self, fix: Measurement | Revision, smooth: bool, correcting: bool) -> None:
        """`correcting` says that the fix ends a stretch without any."""
        before, entry = self.T_odom_body, self._history[-1]
        self._filter.fuse(fix)
        entry.fixes, entry.T_odom_body = [*entry.fixes, fix], self.T_odom_body
        if smooth:
            self._smoother.absorb(before, self.T_odom_body)
            if correcting:
                self._last_second.correct(self.T_odom_body[:3, 3] - before[:3, 3])

    def mark_keyframe(self, id_: int) -> None:
        T = orthonormalised(self.T_odom_body)
        self._filter.motion = self._filter.motion._replace(T_odom_body=T)
        self._history[-1].keyframe_id, self._history[-1].T_odom_body = id_, T
        self._window_motion = self._window_motion + self._filter.local[:3, :3]
        self._filter.anchor_here()
        self._keyframe_ns = self.t_ns

    def keyframe_place(self, id_: int) -> np.ndarray | None:
        """None if the keyframe is too long ago to be corrected."""
        poses = (e.T_odom_body for e in reversed(self._history) if e.keyframe_id == id_)
        return next((T[:3, 3].copy() for T in poses), None)

    def adopt(self, window: WindowState, smooth: bool) -> np.ndarray:
        """Take the newest keyframe's state and rerun the later frames. Returns the map's move."""
        newest, entries = window.keyframes[-1], list(self._history)
        T, id_ = np.array(newest["T_odom_body"]), int(newest["id"])
        index = next(k for k in range(len(entries))[::-1] if entries[k].keyframe_id == id_)
        before, self.metric = self.T_odom_body, window.metric
        self._filter.inertial = window.metric and entries[index].noise is not None
        if window.scale != self.scale:
            self._stretch(window.scale / self.scale, entries[index].T_odom_body[:3, 3].copy())
            self.scale = window.scale
        correction = orthonormalised(T @ inverse(entries[index].T_odom_body))
        for entry, pose in zip(entries, correction @ np.array([e.T_odom_body for e in entries])):
            entry.T_odom_body = pose
        self.coasting.move(correction)
        if self._filter.inertial:
            self._filter.t_ns = entries[index].t_ns
            R = rotation_matrix(np.array(window.imu_rotation))
            self._R_body_imu = R if window.imu_rotation.any() else None
            state = Motion(T, np.array(window.velocity), (window.bias.reshape(2, 3) @ R.T).ravel())
            self._filter.restart(state, np.array(window.covariance))
            for entry in entries[index + 1 :]:
                self._replay(entry, correction)
        else:
            self._filter.move(correction, T[:3, 3], window.covariance[:6, :6].copy())
        self._forget_before(entries[index].t_ns - _KEPT_BEFORE_KEYFRAME_NS)
        self._window_motion = window.motion_covariance
        if smooth:
            self._smoother.absorb(before, self.T_odom_body)
            self._last_second.correct(self.T_odom_body[:3, 3] - before[:3, 3])
        return correction

    def state(
        self, status: StatusMachine, resets: int, seconds: float, doubt: tuple[float, float]
    ) -> State:
        """Once for each frame, `seconds` after the last.

        `doubt` has the sigmas of a speed and a distance that no test would have found.
        """
        self._smoother.advance(seconds)
        self._ahead, (unchecked, astray_m) = None, doubt
        (T, velocity, bias), shift = self._filter.motion, self._smoother.shift
        rate = self._gyro - bias[:3] if self._filter.inertial else T[:3, :3].T @ self._filter.rate
        covariance = self._filter.covariance()[:9, :9]
        covariance[:3, :3] += shift[:, None] * shift + self._disputed + astray_m**2 / 3 * np.eye(3)
        covariance[3:6, 3:6] += self._smoother.turn[:, None] * self._smoother.turn
        if not status.posed:  # no motion is measured from a pose that was never given out
            self._last_second = LastSecond()
        moved = self._last_second(
            self._filter.t_ns, self._filter.local[:3, :3], self._smoother, velocity
        )
        moved = moved + unchecked**2 / 3 * np.eye(3)  # times a second, squared
        covariance[6:, 6:] += unchecked**2 / 3 * np.eye(3)
        if self.coasting.has_rival:  # nothing says which of the two is right
            apart = self.coasting.separation(RIVAL, self.motion)
            covariance += np.outer(apart, apart)
            moved = moved + np.outer(apart[6:], apart[6:])
        return State(
            self._filter.t_ns,
            status.status,
            self._smoother.apply(T).copy(),
            velocity,
            rate,
            bias[:3],
            bias[3:],
            covariance,
            self._window_motion + moved,
            resets,
            status.reason,
            status.set_aside,
        )

    def extrapolate(self, last: State, samples: np.ndarray) -> State:
        """Carry the last frame's state to the last sample."""
        noise = self._history[-1].noise
        end_ns = samples["t_ns"].item(-1) if len(samples) else self._cut_ns
        if noise is None or not self.inertial or end_ns <= self._cut_ns:
            return last
        ahead = self._ahead
        if ahead is None or ahead.origin is not self.motion or ahead.t_ns > end_ns:
            ahead = self._ahead = Extrapolation(
                self._filter, self._cut_ns, noise, self._R_body_imu, self._smoother, last
            )
        return ahead.advance(samples, end_ns, last)

    def _forget_before(self, t_ns: int) -> None:
        while self._history[0].t_ns < t_ns:
            self._history.popleft()

    def _advance(self, entry: _Entry, live: bool = False) -> None:
        if entry.noise is None or not self._filter.inertial:
            self._filter.coast(entry.t_ns)
        else:
            measured = preintegrate(self._in_body(entry.samples), self.motion.bias, entry.noise)
            if live:
                self.coasting.advance(self.motion, self._filter.local, measured)
            self._filter.predict(entry.t_ns, measured)

    def _in_body(self, samples: np.ndarray) -> np.ndarray:
        if self._R_body_imu is None:
            return samples
        samples = samples.copy()
        turn_samples(samples, self._R_body_imu)
        return samples

    def _stretch(self, factor: float, pivot: np.ndarray) -> None:
        T, velocity, bias = self._filter.motion
        self._filter.motion = Motion(stretched_pose(T, factor, pivot), factor * velocity, bias)
        for entry in self._history:
            entry.T_odom_body = stretched_pose(entry.T_odom_body, factor, pivot)
            entry.fixes = [fix.stretched(factor, pivot) for fix in entry.fixes]

    def _replay(self, entry: _Entry, correction: np.ndarray) -> None:
        self._advance(entry)
        entry.fixes = [fix.moved(correction) for fix in entry.fixes]
        for fix in entry.fixes:
            self._filter.fuse(fix)
        if entry.keyframe_id is not None:  # its landmarks moved with the map, so its pose does too
            self._filter.motion = self._filter.motion._replace(T_odom_body=entry.T_odom_body)
            self._filter.anchor_here()
        entry.T_odom_body = self.T_odom_body

    def _guess_samples(self, t_ns: int) -> np.ndarray:
        """While the IMU is silent: a steady velocity, and a turn that fades."""
        seconds = (t_ns - self._cut_ns) * 1e-9
        if seconds > _TURN_S:  # a pause of all sensors: no velocity lasts through that
            self._filter.slow_down(seconds - _TURN_S)
        T, _, bias = self._filter.motion
        rate = np.exp(-seconds / _TURN_S) * (self._gyro - bias[:3])
        self._gyro = rate + bias[:3]
        halfway = turned(T, T[:3, :3] @ rate * (t_ns - self._cut_ns) * 0.5e-9)
        samples = np.empty(2, IMU_SAMPLE)
        samples["t_ns"], samples["gyro"] = (self._cut_ns, t_ns), self._gyro
        samples["accel"] = bias[3:] - np.array(GRAVITY) @ halfway[:3, :3]
        if self._R_body_imu is not None:
            turn_samples(samples, self._R_body_imu.T.copy())
        return samples


_NO_SAMPLES = np.zeros(0, IMU_SAMPLE)
_KEPT_BEFORE_KEYFRAME_NS = 825_000_000  # the frontend's motion may start at one of these frames


def _mean_rate(samples: np.ndarray) -> np.ndarray:
    recent = samples["gyro"][-RATE_SAMPLES:]
    return recent.sum(0) / len(recent)
