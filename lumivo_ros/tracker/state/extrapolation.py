"""Carries a frame's state along the IMU's samples. It runs for each sample, so it is one kernel."""

import numpy as np

from lumivo_ros.compiled import allocating_kernel
from lumivo_ros.geometry.rigid import exp_so3, pose_of, put_pose
from lumivo_ros.geometry.small import ZERO, add, apply, mat_at, product, put_vec, scale, sub, vec_at
from lumivo_ros.inertial.noise import Densities
from lumivo_ros.inertial.preintegration import Motion, preintegrate, propagate
from lumivo_ros.inertial.samples import as_kernels_take, starting_at, turn_samples
from lumivo_ros.messages import State
from lumivo_ros.tracker.state.filter import MotionFilter
from lumivo_ros.tracker.state.output_smoother import OutputSmoother

RATE_SAMPLES = 4  # the angular velocity is their mean, which takes the edge off vibration

_MEMORY = np.dtype(
    [
        ("start_ns", "i8"),
        ("t_ns", "i8"),
        ("T_odom_body", "f8", (4, 4)),
        ("velocity", "f8", 3),
        ("bias", "f8", 6),
        ("local", "f8", (15, 15)),  # the filter's covariance
        ("noise", "f8", 4),
        ("R_body_imu", "f8", (3, 3)),
        ("shift", "f8", 3),  # this and the next are the smoother's
        ("turn", "f8", 3),
        ("covariance", "f8", (9, 9)),  # this and the next are the state's, less the filter's
        ("motion_covariance", "f8", (3, 3)),
    ]
)
_NO_TURN = np.eye(3)


class Extrapolation:
    def __init__(
        self,
        start: MotionFilter,
        t_ns: int,
        noise: Densities,
        R_body_imu: np.ndarray | None,
        smoother: OutputSmoother,
        state: State,
    ) -> None:
        self.origin, self.t_ns, local = start.motion, t_ns, start.local
        R = _NO_TURN if R_body_imu is None else R_body_imu
        rest = state.covariance - local[:9, :9], state.motion_covariance - local[:3, :3]
        memory = t_ns, t_ns, *start.motion, local, noise, R, smoother.shift, smoother.turn, *rest
        self._memory = np.array([memory], _MEMORY)

    def advance(self, samples: np.ndarray, t_ns: int, last: State) -> State:
        """To the last sample, whose stamp this is. Only those that are new are integrated."""
        self.t_ns = t_ns
        T, velocity, rate, covariance, moved = _advance(self._memory, as_kernels_take(samples))
        return State(
            t_ns,
            last.status,
            T,
            velocity,
            rate,
            last.gyro_bias,
            last.accel_bias,
            covariance,
            moved,
            last.resets,
            last.reason,
            last.set_aside,
        )


@allocating_kernel
def _advance(memories: np.ndarray, samples: np.ndarray) -> tuple:
    memory = memories[0]
    motion = Motion(_copied(memory.T_odom_body), _copied(memory.velocity), _copied(memory.bias))
    local, R_body_imu = _copied(memory.local), _copied(memory.R_body_imu)
    new = starting_at(samples, memory.t_ns)
    if len(new):
        turn_samples(new, R_body_imu)
        noise = Densities(memory.noise[0], memory.noise[1], memory.noise[2], memory.noise[3])
        motion, local = propagate(motion, local, preintegrate(new, motion.bias, noise))
        memory.t_ns = new[-1].t_ns
        put_pose(memory.T_odom_body, pose_of(motion.T_odom_body))
        put_vec(memory.velocity, 0, vec_at(motion.velocity, 0))
    covariance, moved = _copied(memory.covariance), _copied(memory.motion_covariance)
    for row in range(15):
        for column in range(15):
            memory.local[row, column] = local[row, column]
            if max(row, column) < 9:
                covariance[row, column] += local[row, column]
            if max(row, column) < 3:
                moved[row, column] += local[row, column]

    since_ns = samples[-1 - RATE_SAMPLES].t_ns if len(samples) > RATE_SAMPLES else memory.start_ns
    recent, total = starting_at(samples, max(since_ns, memory.start_ns))[-RATE_SAMPLES:], ZERO
    for sample in recent:
        total = add(total, vec_at(sample.gyro, 0))
    T, rate, (R, position) = np.empty((4, 4)), np.empty(3), pose_of(motion.T_odom_body)
    gyro = apply(mat_at(R_body_imu, 0, 0), scale(1 / len(recent), total))
    put_vec(rate, 0, sub(gyro, vec_at(motion.bias, 0)))
    turn = exp_so3(vec_at(memory.turn, 0))
    put_pose(T, (product(turn, R), add(position, vec_at(memory.shift, 0))))
    return T, motion.velocity, rate, covariance, moved


@allocating_kernel
def _copied(field: np.ndarray) -> np.ndarray:
    """numba has a type of its own for an array in a record, which `copy` would keep."""
    array = np.empty(field.shape)
    for index in np.ndindex(field.shape):
        array[index] = field[index]
    return array
