"""Settings of the links to the autopilot and over the radio."""

from typing import Literal

from pydantic import Field

from lumivo_ros.settings.section import Section

_PORTS = "DEVICE:BAUD, udpin:HOST:PORT or udpout:HOST:PORT"


class AutopilotSettings(Section):
    port: str = Field("", description=_PORTS)
    odometry_hz: float = Field(30.0, ge=0, le=100, description="The rate of ODOMETRY; 0 sends none")
    target_hz: float = Field(50.0, ge=5, le=250, description="The rate of attitude targets")
    hover_throttle: float = Field(
        0.5, ge=0.1, le=0.8, description="The throttle of a hover, until it has been measured"
    )
    hand_back: Literal["none", "land", "altitude"] = Field(
        "none", description="The autopilot's mode to ask for when Lumivo cannot fly"
    )


class RadioSettings(Section):
    port: str = Field("", description=_PORTS)
    bits_per_s: float = Field(16_000, ge=4000, description="What the radio carries, both ways")
    setpoint_hz: float = Field(40.0, gt=0, le=100, description="The most setpoints to send up")
    telemetry_hz: float = Field(5.0, ge=1, le=50, description="The most telemetry to send down")
    key_file: str = Field("", description="A file with the passphrase that signs packets")


class LinkSettings(Section):
    system_id: int = Field(1, ge=1, le=254, description="The vehicle's MAVLink system")
    autopilot: AutopilotSettings = AutopilotSettings()
    radio: RadioSettings = RadioSettings()
