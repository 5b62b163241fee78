"""Settings of the frontend."""

from typing import Literal

from pydantic import Field

from lumivo_ros.settings.section import Section


class FrontendSettings(Section):
    prior: bool = Field(True, description="Match features for a motion prior")
    rests: bool = Field(True, description="Skip the frames whose motion the IMU predicts well")
    matches: int = Field(100, ge=20, le=5000, description="Most matches refined per frame")
    lines: bool = Field(False, description="Track straight lines as well as points")
    points: Literal["corners", "learned"] = Field(
        "corners", description="With learned, networks find the way back where corners fail"
    )
    weights: str = Field("", description="The folder of the models; by default $LUMIVO_WEIGHTS")
    detector: str = Field("xfeat.onnx", description="The detector's file in that folder")
    matcher: str = Field("lighterglue.onnx", description="The matcher's file in that folder")
    keypoints: int = Field(400, ge=64, le=4096, description="Most learned points in an image")
    network_side_px: int = Field(
        512, ge=128, le=2048, description="Images are shrunk to this longer side for the detector"
    )
    network_delay_ms: float = Field(
        140.0, ge=0, le=1000, description="The networks' result is used so long after its frame"
    )
    network_every_frame: bool = Field(
        False, description="Match every frame by the networks and wait for them, as Xu does"
    )
    realtime: bool = Field(
        False, description="Go on without a network that is late; runs then differ from each other"
    )
