"""Which stages of the estimator run. It imports none of them, so that a launch can ask too."""

from collections.abc import Collection

from lumivo_ros.config import Settings
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.messages import Frame

STAGES = ("sync", "frontend", "tracker", "backend", "mapper")


def camera_roles(rig: Rig) -> list[str]:
    return list(rig.cameras())


def estimator_stages(settings: Settings, roles: Collection[str]) -> list[str]:
    """In the order of STAGES, for the sensors with these roles."""
    backend = settings.backend.enabled
    wanted = {
        "frontend": settings.frontend.prior and "right" in roles,
        "backend": backend,
        "mapper": backend and settings.mapper.enabled and "left" in roles,
    }
    return [name for name in STAGES if wanted.get(name, True)]


def needs_frontend(settings: Settings, frame: Frame) -> bool:
    """Where it runs at all. Learned points never rest: they keep the views to come back to."""
    frontend = settings.frontend
    rests = frame.foreseen and frontend.rests and frontend.points == "corners"
    return frame.left is not None and not rests
