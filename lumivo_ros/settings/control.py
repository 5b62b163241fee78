"""Settings of the controller, its references and its failsafes."""

import math
from typing import Annotated

from pydantic import Field, model_validator

from lumivo_ros.settings.section import Section

GRAVITY = 9.81  # m/s^2

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Vector = tuple[float, float, float]
Pair = tuple[Positive, Positive]  # horizontal, vertical


class VehicleSettings(Section):
    """The defaults are the AscTec Firefly's, as RotorS gives them."""

    mass_kg: float = Field(1.568, gt=0, description="With battery and payload")
    inertia_kg_m2: tuple[Positive, Positive, Positive] = Field(
        (0.0348, 0.0459, 0.0977), description="About the forward, left and up axes"
    )
    arm_m: float = Field(0.215, gt=0, description="From the centre of mass to a rotor")
    rotor_angles_deg: tuple[float, ...] = Field(
        (30, 90, 150, -150, -90, -30), description="Of each arm, from forward toward left"
    )
    rotor_spins: tuple[int, ...] = Field(
        (1, -1, 1, -1, 1, -1), description="1 is counter-clockwise from above, -1 clockwise"
    )
    thrust_n_s2: float = Field(8.54858e-6, gt=0, description="A rotor's thrust per (rad/s)^2")
    moment_m: float = Field(0.016, gt=0, description="A rotor's torque per thrust")
    max_rotor_rad_s: float = Field(838.0, gt=0, description="The fastest that a rotor turns")
    motor_lag_s: Pair = Field((0.0125, 0.025), description="Speeding up, slowing down")
    rotor_drag: float = Field(
        8.06428e-5, ge=0, description="N per rad/s of a rotor and m/s of air (simulator)"
    )
    drag_area_m2: float = Field(0.05, ge=0, description="Of the frame, times Cd (simulator)")
    body_rpy_deg: Vector | None = Field(
        None, description="The IMU's axes in the vehicle's. Default: TF's, else camera forward"
    )
    body_position_m: Vector = Field(
        (0, 0, 0), description="The IMU's place from the centre of mass: forward, left, up"
    )

    @property
    def max_thrust_n(self) -> float:
        return len(self.rotor_spins) * self.thrust_n_s2 * self.max_rotor_rad_s**2

    @model_validator(mode="after")
    def _can_fly(self) -> "VehicleSettings":
        if len(self.rotor_spins) != len(self.rotor_angles_deg) or len(self.rotor_spins) < 4:
            raise ValueError("four or more rotors each need an angle and a spin")
        if set(self.rotor_spins) != {1, -1}:
            raise ValueError("rotor_spins must hold both 1 and -1, and nothing else")
        if self.max_thrust_n < 1.2 * self.mass_kg * GRAVITY:
            raise ValueError(f"{self.max_thrust_n:.1f} N of thrust cannot fly {self.mass_kg} kg")
        return self


class GainSettings(Section):
    surface_rad_s: Pair = Field(
        (1.6, 2.0), description="How fast errors die on the sliding surface: horizontal, vertical"
    )
    switching_m_s2: Pair = Field((3.0, 4.5), description="The largest disturbance to withstand")
    layer_m_s: Pair = Field((1.2, 0.75), description="Half the width of the boundary layer")
    observer_rad_s: tuple[NotNegative, NotNegative] = Field(
        (26.0, 26.0), description="How fast a disturbance is measured and cancelled; 0: not at all"
    )
    autopilot_share: float = Field(
        0.85, gt=0, le=1, description="Slows the position loop under an autopilot, which lags"
    )
    autopilot_lag_s: float = Field(
        0.15, ge=0, le=0.4, description="How far an autopilot's tilt lags; commands lead by as much"
    )
    no_imu_share: float = Field(
        0.6,
        gt=0,
        le=1,
        description="Slows the position loop on an estimate from cameras alone, which lags",
    )
    attitude_rad_s: Pair = Field((13.0, 4.0), description="The attitude loop's speed: tilt, yaw")


class LimitSettings(Section):
    speed_m_s: float = Field(1.5, gt=0, description="The reference's top speed")
    acceleration_m_s2: float = Field(2.0, gt=0, description="The reference's largest acceleration")
    jerk_m_s3: float = Field(8.0, gt=0, description="The reference's largest jerk")
    yaw_rate_rad_s: float = Field(1.0, gt=0, description="The reference's fastest turn")
    tilt_deg: float = Field(30.0, gt=0, le=60, description="The largest tilt that is commanded")
    take_off_m: float = Field(1.0, gt=0, description="The height of a take-off")
    landing_m_s: float = Field(0.5, ge=0.2, le=1.5, description="The speed of any descent to land")

    @model_validator(mode="after")
    def _tilt_suffices(self) -> "LimitSettings":
        if self.acceleration_m_s2 > GRAVITY * math.sin(math.radians(self.tilt_deg)):
            raise ValueError("acceleration_m_s2 needs more tilt than tilt_deg allows")
        return self


class FailsafeSettings(Section):
    stale_s: float = Field(0.15, gt=0, description="An older estimate is not used")
    velocity_sigma_m_s: float = Field(0.4, gt=0, description="A less certain velocity is a fault")
    motion_sigma_m: float = Field(
        0.3, gt=0, description="A less certain motion over the last second is a fault"
    )
    estimate_hold_s: float = Field(
        1.5, ge=0, description="How long to hold on a faulty estimate before the level descent"
    )
    link_timeout_s: float = Field(1.5, gt=0, description="A link that is silent so long is lost")
    link_hold_s: float = Field(
        5.0, ge=0, description="How long to hold on a lost link before landing"
    )
    fence_min_m: Vector = Field((-10, -10, -0.5), description="One corner of the geofence, in odom")
    fence_max_m: Vector = Field((10, 10, 3), description="The opposite corner")
    fence_margin_m: float = Field(
        0.5, gt=0, description="So far outside the geofence, the vehicle lands"
    )

    @model_validator(mode="after")
    def _fence_has_room(self) -> "FailsafeSettings":
        if any(low >= high for low, high in zip(self.fence_min_m, self.fence_max_m)):
            raise ValueError("fence_min_m must be below fence_max_m on each axis")
        return self


class ControlSettings(Section):
    vehicle: VehicleSettings = VehicleSettings()
    gains: GainSettings = GainSettings()
    limits: LimitSettings = LimitSettings()
    failsafe: FailsafeSettings = FailsafeSettings()
