"""Settings of the stages that estimate the pose, and the presets."""

from typing import Any, Literal

from pydantic import Field

from lumivo_ros.settings.section import Section


class SyncSettings(Section):
    stereo_skew_ms: float = Field(5.0, ge=0, description="Left and right stamps may differ so much")
    max_pixels: int = Field(
        500_000, ge=10_000, description="Larger images are shrunk by a whole factor"
    )
    max_thermal_pixels: int = Field(
        120_000, ge=10_000, description="Larger thermal images are shrunk"
    )
    imu_wait_ms: float = Field(
        120.0, ge=0, le=2000, description="How long a frame waits for a late IMU"
    )
    mask: str = Field("", description="An image of the left camera's size, black on the vehicle")
    use_imu: bool = Field(True, description="Use the IMU if the rig has one")


class ImuSettings(Section):
    noise_margin: float = Field(2.0, gt=0, description="Factor on the stated noise densities")
    walk_margin: float = Field(2.0, gt=0, description="Factor on the stated bias walks")
    gyro_vibration_share: float = Field(
        0.3, ge=0, description="Share of the gyro's measured vibration that counts as noise"
    )
    accel_vibration_share: float = Field(
        0.2, ge=0, description="Share of the accelerometer's vibration that counts as noise"
    )


class TrackerSettings(Section):
    direct: bool = Field(True, description="Align patches to the keyframe")
    gains: Literal["patch", "global"] = Field(
        "patch", description="A gain and an offset per patch, or one pair for the whole image"
    )
    photometric: Literal["off", "online", "file"] = Field(
        "off", description="Correct the camera's response and vignette, learned or from files"
    )
    photometric_folder: str = Field(
        "", description="Holds pcalib.txt and vignette.png; by default the recording's folder"
    )
    patches: int = Field(35, ge=4, le=256, description="Patches of the direct alignment")
    patch_px: int = Field(64, ge=16, le=256, description="Side of a patch")
    patch_samples: int = Field(
        8, ge=4, le=64, description="Pixels used along a patch's side, on each pyramid level"
    )
    finest_level: int = Field(1, ge=0, le=3, description="Last pyramid level of that alignment")
    landmarks: int = Field(200, ge=0, le=2000, description="Landmarks to keep in view")
    thermal_landmarks: int = Field(
        100, ge=20, le=1000, description="Landmarks to keep in the thermal image"
    )
    extra_landmarks: int = Field(
        120, ge=20, le=1000, description="Landmarks to keep in each further camera's image"
    )
    keyframe_distance: float = Field(
        0.08, gt=0, description="A keyframe follows after this share of the scene's depth"
    )
    keyframe_angle_deg: float = Field(
        12.0, gt=0, description="A keyframe also follows after this turn"
    )
    keyframe_interval_s: float = Field(
        0.4, gt=0, le=2, description="A keyframe also follows after this time"
    )
    lost_sigma_m: float = Field(
        1.0,
        gt=0,
        description="A predicted position is lost beyond this sigma, relative to the last keyframe",
    )
    false_alarm: float = Field(
        1e-5, gt=0, le=0.01, description="The probability that a sound sensor fails a frame's test"
    )

    def landmarks_of(self, role: str) -> int:
        own = {"left": self.landmarks, "thermal": self.thermal_landmarks}
        return own.get(role, self.extra_landmarks)


class BackendSettings(Section):
    enabled: bool = Field(True, description="Optimise a sliding window of keyframes")
    keyframes: int = Field(12, ge=3, le=40, description="Keyframes in the window")
    inertial_keyframes: int = Field(
        5, ge=2, le=40, description="The newest keyframes that keep their velocity and biases"
    )
    iterations: int = Field(2, ge=1, le=50, description="Optimiser steps per keyframe")
    cross_points: int = Field(
        30, ge=0, le=1000, description="Points per keyframe that the other spectrum follows too"
    )
    calibrate: bool = Field(
        True, description="Refine the IMU's time offset and rotation, disparities and readout times"
    )
    delay_frames: int = Field(
        1, ge=1, le=20, description="Offline, the tracker gets the result so many frames later"
    )


PRESETS: dict[str, dict[str, Any]] = {
    "fast": {
        "sync.max_pixels": 130_000,
        "frontend.prior": False,
        "tracker.patches": 20,
        "tracker.landmarks": 100,
        "tracker.thermal_landmarks": 60,
        "tracker.extra_landmarks": 80,
        "tracker.keyframe_distance": 0.12,
        "tracker.keyframe_angle_deg": 15.0,
        "tracker.keyframe_interval_s": 0.5,
        "backend.keyframes": 8,
        "backend.inertial_keyframes": 3,
        "backend.iterations": 1,
    },
    "balanced": {},
    "accurate": {
        "sync.max_pixels": 1_000_000,
        "tracker.landmarks": 320,
        "tracker.thermal_landmarks": 160,
        "tracker.extra_landmarks": 200,
        "backend.keyframes": 20,
        "backend.inertial_keyframes": 8,
        "backend.iterations": 3,
    },
}
