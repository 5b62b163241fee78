"""Settings of the ROS nodes."""

from typing import Any

from pydantic import Field

from lumivo_ros.settings.section import Section

BY_NAMESPACE = "auto"  # as the frames' prefix
_NAME = r"^/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*$"


def _topic(default: str, description: str) -> Any:
    return Field(default, pattern=_NAME, description=description)


class ImuNoiseSettings(Section):
    """For a calibration that comes from camera_info, which says nothing of the IMU."""

    gyro_density: float = Field(2e-4, gt=0, description="rad/s/sqrt(Hz), if no file gives it")
    accel_density: float = Field(2e-3, gt=0, description="m/s^2/sqrt(Hz), if no file gives it")
    gyro_walk: float = Field(2e-5, gt=0, description="rad/s^2/sqrt(Hz), if no file gives it")
    accel_walk: float = Field(3e-3, gt=0, description="m/s^3/sqrt(Hz), if no file gives it")


class ViewSettings(Section):
    path_poses: int = Field(150, ge=10, le=100_000, description="Most poses in the path")
    landmarks: int = Field(800, ge=10, le=1_000_000, description="Most points in the cloud")
    map_hz: float = Field(
        1.0, gt=0, le=30, description="The rate of the path, landmarks, lines and loops"
    )
    overlay_hz: float = Field(2.0, gt=0, le=100, description="The rate of the overlay")
    overlay_px: int = Field(480, ge=64, le=8192, description="The overlay's largest width")
    overlay_kb: float = Field(
        12.0, ge=2, description="The overlay's JPEG quality falls until it is about so small"
    )


class RosSettings(Section):
    left_topic: str = _topic("cam0/image_raw", "The left or only visible camera")
    right_topic: str = _topic("cam1/image_raw", "The right camera")
    thermal_topic: str = _topic("thermal/image_raw", "The thermal camera")
    imu_topic: str = _topic("imu0", "The IMU")
    extra_topics: tuple[str, ...] = Field(
        (), description="Further cameras; by default the calibration's, or from cam2/image_raw on"
    )
    baro_topic: str = _topic("baro0", "The barometer: a FluidPressure")
    range_topic: str = _topic("range0", "The range finder that looks down: a Range")
    camera_hz: float = Field(0.0, ge=0, description="Diagnostics warn below this rate; 0: never")
    imu_hz: float = Field(0.0, ge=0, description="Diagnostics warn below this rate; 0: never")
    imu_noise: ImuNoiseSettings = ImuNoiseSettings()
    frame_prefix: str = Field(
        BY_NAMESPACE,
        pattern=r"^[\w/-]*$",
        description="Goes before our frames, as in uav1/. auto: the namespace; / or empty: none",
    )
    map_frame: str = Field("map", min_length=1, description="Gets `ros.frame_prefix` before it")
    odom_frame: str = Field("odom", min_length=1, description="Gets `ros.frame_prefix` before it")
    base_frame: str = Field(
        "base_link", min_length=1, description="Gets `ros.frame_prefix` before it"
    )
    odometry_hz: float = Field(0.0, ge=0, description="The rate of `odometry`; 0: the IMU's")
    odom_tf: bool = Field(True, description="Publish the transform odom -> base_link")
    map_tf: bool = Field(True, description="Publish map -> odom, if something computes it")
    tf_hz: float = Field(30.0, ge=0, description="The highest rate of transforms; 0 sends none")
    control_hz: float = Field(200.0, ge=20, le=1000, description="The highest rate of commands")
    frames_in_flight: int = Field(
        3, ge=1, le=8, description="Sync drops old frames while the tracker is so many behind"
    )
    view: ViewSettings = ViewSettings()
