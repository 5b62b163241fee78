"""Is `tracking` ever wrong? Random mixes of scene, hazard, fault and sensors, and their scores."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lumivo_ros.config import Settings, load_settings
from lumivo_ros.messages import SetAside, State, Status
from lumivo_ros.pipeline.runner import Pipeline
from lumivo_ros.sim.faults import FAULTS, FaultInjector, SensorFault
from lumivo_ros.sim.flight import FRAME_PERIOD_NS, Flight
from lumivo_ros.sim.hazards.site import HAZARDS
from lumivo_ros.sim.lighting import Light
from lumivo_ros.sim.paths import PATHS
from lumivo_ros.sim.rigs import half_resolution, simulated_rig
from lumivo_ros.sim.seeds import random_stream
from lumivo_ros.sync.images import sensor_messages

SECONDS = 8.0
MOST_MISLED = 0.005

# A pose misleads if the last second's translation is wrong by over both of these.
_WRONG_M, _WRONG_SIGMAS = 0.1, 4.0
# It is withheld if its sigma is over the first plus this share of that translation.
_WIDE_M, _WIDE_SHARE = 0.1, 0.03
_SHOTS_A_SECOND = 10**9 // FRAME_PERIOD_NS

_SENSORS = {  # and how often each is drawn: most users have the first
    "stereo,imu": 0.5,
    "mono,imu": 0.2,
    "stereo,imu,thermal": 0.15,
    "mono,imu,thermal": 0.1,
    "thermal,imu": 0.05,
}
_LIGHTS = {"steady": 0.5, "switched": 0.2, "headlamp": 0.15, "blackout": 0.15}
_HAZARD_COUNTS = (0.25, 0.5, 0.25)  # the chances of none, one and two
_ONSET_S = (3.0, 6.0)  # the paths are up to speed, and two seconds are left to see what follows
_SPELL_S = (0.5, 2.5)  # from too short to matter, to longer than an IMU alone can bridge
_LASTING = 0.25  # the chance that a sensor's fault never ends
_STEP_AHEAD_S, _STEP_BACK_S = (0.2, 3600.0), (0.2, 3.0)  # back no further than the flight's start
_CLOCK_SPELL_S = 1.0  # a step is over at once; the poses whose last second holds it are "during"
_BLAMED = {
    "frozen_cameras": ("left camera", "right camera"),
    "dead_cameras": ("left camera", "right camera"),
    "frozen_imu": ("IMU",),
}


@dataclass(frozen=True)
class Mix:
    seed: int
    path: str = "eight"
    light: Light = "steady"
    hazards: tuple[str, ...] = ()
    fault: SensorFault | None = None
    sensors: str = "stereo,imu"
    seconds: float = SECONDS

    def __str__(self) -> str:
        light = self.light
        if not isinstance(light, str):
            light = " ".join(f"dark {start:g} to {end:g} s" for start, end in light)
        parts = [self.sensors, self.path, light, *self.hazards]
        if fault := self.fault:
            step = f" by {fault.step_s:+g} s" if fault.name == "clock_step" else ""
            spell = f" for {fault.seconds:g} s" if math.isfinite(fault.seconds) else ""
            parts.append(f"{fault}{step}{spell}")
        return f"seed {self.seed}: {', '.join(parts)}"

    def flight(self) -> Flight:
        rig = half_resolution(simulated_rig(self.sensors))
        return Flight(self.path, self.seconds, self.light, self.seed, rig, hazards=self.hazards)


def draw_mix(seed: int) -> Mix:
    rng = random_stream(seed, "integrity mix")
    sensors, light = (
        str(rng.choice(list(odds), p=list(odds.values()))) for odds in (_SENSORS, _LIGHTS)
    )
    dark_s = _draw(rng, _ONSET_S)
    blackout = ((dark_s, round(dark_s + _draw(rng, _SPELL_S), 2)),)
    drawn = rng.permutation(HAZARDS)[: rng.choice(len(_HAZARD_COUNTS), p=_HAZARD_COUNTS)]
    return Mix(
        seed,
        path=str(rng.choice(PATHS)),
        light=blackout if light == "blackout" else light,
        hazards=tuple(name for name in HAZARDS if name in drawn),
        fault=_draw_fault(rng, visible=simulated_rig(sensors).left is not None),
        sensors=sensors,
    )


def _draw_fault(rng: np.random.Generator, visible: bool) -> SensorFault | None:
    """Each that the rig can have is as likely as none at all."""
    names = [None, *(name for name in FAULTS if visible or not name.endswith("_cameras"))]
    name, start_s = names[rng.integers(len(names))], _draw(rng, _ONSET_S)
    if name is None:
        return None
    if name == "clock_step":
        sign, sizes = (1, _STEP_AHEAD_S) if rng.random() < 0.5 else (-1, _STEP_BACK_S)
        return SensorFault(
            name, start_s, step_s=sign * round(math.exp(rng.uniform(*np.log(sizes))), 3)
        )
    return SensorFault(name, start_s, math.inf if rng.random() < _LASTING else _draw(rng, _SPELL_S))


def _draw(rng: np.random.Generator, limits: tuple[float, float]) -> float:
    """Rounded, so that a mix is just what it prints as."""
    return round(rng.uniform(*limits), 2)


class Reading(NamedTuple):
    """What a controller has at the instant of one shot."""

    t: float  # true seconds
    state: State | None  # None before the first pose
    stale: bool  # too old to fly on, whatever its status says
    T_world_body: np.ndarray  # the truth at the state's own instant
    set_aside: tuple[SetAside, ...]

    @property
    def sure(self) -> bool:
        return self.state is not None and self.state.status is Status.TRACKING and not self.stale


VERDICT = np.dtype(
    [
        ("t", "f8"),
        ("error_m", "f8"),  # of the translation over the last second
        ("sigma_m", "f8"),
        ("misled", "?"),
        ("withheld", "?"),
        ("during_fault", "?"),
    ]
)


@dataclass(frozen=True, eq=False)
class Trial:
    """A mix that has been flown."""

    mix: Mix
    readings: list[Reading]

    def verdicts(self) -> np.ndarray:
        """A VERDICT for each pose that has another one second before it."""
        start_s, end_s = self._fault_spell()
        rows = []
        for then, now in zip(self.readings, self.readings[_SHOTS_A_SECOND:]):
            if then.state is None or now.state is None:
                continue
            moved = _translation(then.T_world_body, now.T_world_body)
            error_m = math.dist(_translation(then.state.T_odom_body, now.state.T_odom_body), moved)
            sigma_m = now.state.motion_sigma_m
            # Written so that NaN counts against the estimator.
            right = error_m <= _WRONG_M or error_m <= _WRONG_SIGMAS * sigma_m
            usable = now.sure and sigma_m <= _WIDE_M + _WIDE_SHARE * np.linalg.norm(moved)
            during = start_s <= now.t < end_s
            rows.append((now.t, error_m, sigma_m, now.sure and not right, not usable, during))
        return np.array(rows, VERDICT)

    def alarm_s(self) -> float | None:
        """From the fault to its alarm, or infinity if none came while it lasted.

        None without a fault, or if the alarm was on already for another cause.
        """
        start_s, end_s = self._fault_spell()
        before = [reading for reading in self.readings if reading.t < start_s]
        if self.mix.fault is None or not before or self._alarms(before[-1]):
            return None
        times = (r.t for r in self.readings if start_s <= r.t < end_s and self._alarms(r))
        return next(times, math.inf) - start_s

    def _alarms(self, reading: Reading) -> bool:
        blamed = _BLAMED.get(self.mix.fault.name, ()) if self.mix.fault else ()
        tracking = reading.state is not None and reading.state.status is Status.TRACKING
        return not tracking or any(entry.sensor in blamed for entry in reading.set_aside)

    def _fault_spell(self) -> tuple[float, float]:
        if (fault := self.mix.fault) is None:
            return math.inf, math.inf
        seconds = _CLOCK_SPELL_S if fault.name == "clock_step" else fault.seconds
        return fault.start_s, fault.start_s + seconds


def fly_mix(mix: Mix, settings: Settings | None = None) -> Trial:
    """Read the live state after each shot, and so also while no image comes."""
    settings = settings or load_settings(
        overrides=["mapper.enabled=false"]
    )  # it moves no live pose
    flight = mix.flight()
    faults = FaultInjector([mix.fault] if mix.fault else [], flight.rig)
    pipeline, readings = Pipeline(flight.rig, settings), []
    set_aside: tuple[SetAside, ...] = ()
    for shot in flight:
        true_ns = shot.t_ns + flight.rig.camera_to_imu_ns
        if steps := pipeline.feed(sensor_messages(*faults.shot(shot))):
            set_aside = steps[-1].tracked.set_aside
        state = pipeline.state()
        if state is not None and state.status is Status.STARTING:
            state = None
        age_ns = faults.clock_ns(true_ns) - state.t_ns if state else 0
        stale = abs(age_ns) > settings.control.failsafe.stale_s * 1e9
        truth = flight.truth(true_ns if stale else true_ns - age_ns)
        readings.append(Reading(true_ns / 1e9, state, stale, truth, set_aside))
    return Trial(mix, readings)


def _translation(T_then: np.ndarray, T_now: np.ndarray) -> np.ndarray:
    """Along the body's axes at the earlier pose."""
    return (T_now[:3, 3] - T_then[:3, 3]) @ T_then[:3, :3]


class Shares(NamedTuple):
    """Of the judged poses of some trials; NaN where there are none."""

    poses: int
    misled: float
    withheld: float
    withheld_during_faults: float
    withheld_otherwise: float
    without_pose: float  # of all shots; an estimator that never starts misleads nobody


def shares(trials: Iterable[Trial]) -> Shares:
    trials = list(trials)
    verdicts = np.concatenate([np.zeros(0, VERDICT), *(trial.verdicts() for trial in trials)])
    withheld, during = verdicts["withheld"], verdicts["during_fault"]
    unposed = np.array([reading.state is None for trial in trials for reading in trial.readings])
    masks = verdicts["misled"], withheld, withheld[during], withheld[~during], unposed
    return Shares(len(verdicts), *(float(mask.mean()) if len(mask) else math.nan for mask in masks))
