"""What to set in a camera's driver. The configuration of a bought camera fills it in."""

from pydantic import Field

from lumivo_ros.settings.section import Section


class DriverSettings(Section):
    images: str = Field("", description="Advice for when the images are missing")
    imu: str = Field("", description="Advice for when the IMU is missing")
    transforms: str = Field("", description="Advice for when TF lacks the IMU, or has it wrong")
    projector: str = Field(
        "depth_module.emitter_enabled = 0 on a RealSense, camera.i_enable_ir = false on an OAK",
        description="Advice for when a projector is on",
    )


def advised(message: str, advice: str) -> str:
    """The message, with the driver's own setting if one is known."""
    return f"{message} (in the driver: {advice})" if advice else message
