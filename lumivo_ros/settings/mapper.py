"""Settings of the mapper."""

from typing import Literal

from pydantic import Field

from lumivo_ros.settings.section import Section


class MapperSettings(Section):
    enabled: bool = Field(True, description="Recognise places and close loops")
    load: str = Field("", description="A saved map to start from")
    save: str = Field("", description="Where to save the map at the end, or on request")
    interval_s: float = Field(0.4, ge=0, description="Time between two looks for a known place")
    points: Literal["corners", "learned"] = Field(
        "corners", description="With learned, networks find a place again in other light"
    )
    corners: int = Field(300, ge=50, le=2000, description="Corners that describe a place")
    screening: bool = Field(True, description="Take no corners from regions of little gradient")
    adjust: bool = Field(True, description="Adjust all keyframes and landmarks after a recording")
    max_places: int = Field(1000, ge=1, description="A map of so many places stops growing")
