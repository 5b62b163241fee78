"""From the path that a user gives to the firmware's program."""

from pathlib import Path
from typing import NamedTuple

from lumivo_ros.sim.closed_loop.firmware.copter import ArduCopter
from lumivo_ros.sim.closed_loop.firmware.lockstep import Firmware
from lumivo_ros.sim.closed_loop.firmware.process import FirmwareError
from lumivo_ros.sim.closed_loop.firmware.px4 import Px4

# Each program's name, and where its project's build puts it.
_KINDS: dict[str, tuple[type[Firmware], str]] = {
    "arducopter": (ArduCopter, "build/sitl/bin"),
    "px4": (Px4, "build/px4_sitl_default/bin"),
}


class FirmwareBuild(NamedTuple):
    kind: type[Firmware]
    program: Path


def find_build(path: Path) -> FirmwareBuild:
    """`path` is the program, its folder, its build's folder or the checkout."""
    path = path.expanduser()
    if not path.exists():
        raise FirmwareError(f"firmware: {path}: no such file or folder")
    for name, (kind, built) in _KINDS.items():
        for program in (path, path / name, path / "bin" / name, path / built / name):
            if program.is_file() and program.name.lower().startswith(name):
                return FirmwareBuild(kind, program.absolute())
    raise FirmwareError(
        f"firmware: {path} is no software-in-the-loop build; expected the program arducopter or px4"
    )
