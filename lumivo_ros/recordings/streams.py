"""Works out which folder or topic of a recording belongs to which sensor."""

import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from lumivo_ros.errors import InputError
from lumivo_ros.geometry.rig import Camera, Rig, is_extra

Role = str  # a camera's, or imu, baro or range
CAMERA_ROLES: tuple[Role, ...] = ("thermal", "left", "right")  # as ordered at one stamp

_THERMAL = re.compile(r"thermal|lwir|boson|lepton|optris|tau2", re.IGNORECASE)
_NO_CAMERA = re.compile(r"depth|disparity|confidence|overlay|debug", re.IGNORECASE)
_TRANSPORT = re.compile(r"/compressed$")


@dataclass(frozen=True)
class Choice:
    """The streams that the user named, with --left, --right, --thermal and --imu."""

    left: str | None = None
    right: str | None = None
    thermal: str | None = None
    imu: str | None = None
    sensors: str | None = None  # the list of --sensors

    def leaves_out(self, role: Role) -> bool:
        """A sensor that is not used must block nothing."""
        word = "stereo" if role == "right" else role
        return role != "left" and self.sensors is not None and word not in self.sensors.lower()


@dataclass(frozen=True)
class ImageStream:
    name: str
    size: tuple[int, int] | None  # width and height; None if no image can be read
    deep: bool = False  # 16 bits
    said_thermal: bool = False  # by a file that describes it


def sounds_thermal(text: str) -> bool:
    return _THERMAL.search(text) is not None


def same_stream(a: str, b: str) -> bool:
    """Also a topic and its compressed form, and the folder cam0 and the topic /cam0/image_raw."""
    x, y = (_TRANSPORT.sub("", name).strip("/").lower().split("/") for name in (a, b))
    short, long = sorted((x, y), key=len)
    return short != [""] and (x == y or (len(short) == 1 and short[0] in long))


def thermal_streams(cameras: Sequence[ImageStream]) -> list[ImageStream]:
    """Those that are called thermal, or else those of 16 bits beside ones of 8."""
    cameras = [c for c in cameras if not _NO_CAMERA.search(c.name)]
    named = [c for c in cameras if c.said_thermal or sounds_thermal(c.name)]
    if named:
        return [c for c in named if c.deep] or named
    return [c for c in cameras if c.deep] if any(c.size and not c.deep for c in cameras) else []


def assign_streams(
    cameras: Sequence[ImageStream], imus: Sequence[str], choice: Choice, rig: Rig | None
) -> dict[Role, str]:
    """The user's word counts first, then the calibration's, then depth, size and name."""
    streams = _assign_cameras(cameras, choice, rig)
    if rig is not None:
        _assign_extra(cameras, rig, streams)
    if rig is None or rig.imu is not None:
        if choice.imu is not None:
            streams["imu"] = _named("imu", choice.imu, imus)
        elif imus:
            stated = _matching(imus, rig.imu_stream) if rig else []
            if len(stated or imus) == 1 or not choice.leaves_out("imu"):
                streams["imu"] = _only("imu", stated or imus)
    return streams


def _assign_cameras(
    cameras: Sequence[ImageStream], choice: Choice, rig: Rig | None
) -> dict[Role, str]:
    names = [camera.name for camera in cameras]
    given = {r: _named(r, getattr(choice, r), names) for r in CAMERA_ROLES if getattr(choice, r)}
    if len(set(given.values())) < len(given):
        raise InputError("--left, --right and --thermal must name different cameras")
    roles = [role for role in CAMERA_ROLES if rig is None or getattr(rig, role) is not None]
    streams = {role: given[role] for role in roles if role in given}
    thermal = [] if "thermal" in given else thermal_streams(cameras)
    for role in [role for role in roles if role not in given]:
        calibrated: Camera | None = getattr(rig, role, None)
        free = [c for c in cameras if c.name not in {*given.values(), *streams.values()}]
        stated = [c for c in free if calibrated and same_stream(c.name, calibrated.stream)]
        if role == "right" and rig and _is_another_pairs(given.get("left"), rig):
            stated = [c for c in free if _is_partner(given["left"], c.name)]
        others = [getattr(rig, r).stream for r in roles if rig and r != role and r not in streams]
        free = [c for c in free if not any(same_stream(c.name, other) for other in others)]
        kind = [
            c
            for c in free
            if (c in thermal) == (role == "thermal")
            and not _NO_CAMERA.search(c.name)
            and not _is_copy(c.name, names)
        ]
        if roles == ["thermal"]:
            kind = kind or free
        fitting = [[c for c in group if _fits(c, calibrated)] for group in (stated, kind)]
        found = [c.name for c in fitting[0] or fitting[1] or stated or kind]
        if role == "right" and rig is None:  # without a calibration, only names make a pair
            found = [name for name in found if _is_partner(streams.get("left", ""), name)]
        if found:
            try:
                streams[role] = _pick(role, found, streams.get("left", ""))
            except InputError:
                if not choice.leaves_out(role):
                    raise
    return streams


def _is_another_pairs(left: str | None, rig: Rig) -> bool:
    """UMA-VI's file for cam2 and cam3 calls them cam0 and cam1."""
    pair = (camera for camera in (rig.left, rig.right) if camera)
    return left is not None and not any(same_stream(left, camera.stream) for camera in pair)


def _assign_extra(cameras: Sequence[ImageStream], rig: Rig, streams: dict[Role, str]) -> None:
    """Those that the calibration names come first; the others take what fits, in order of name."""
    for by_name, role in itertools.product((True, False), filter(is_extra, rig.cameras())):
        calibrated, unused = rig.cameras()[role], unused_cameras(cameras, streams.values())
        for c in (camera for camera in cameras if camera.name in unused):
            if same_stream(c.name, calibrated.stream) if by_name else _fits(c, calibrated):
                streams.setdefault(role, c.name)


def unused_cameras(cameras: Sequence[ImageStream], used: Collection[str]) -> list[str]:
    """The visible ones, without other forms of the images that are in use."""
    names, thermal = [camera.name for camera in cameras], thermal_streams(cameras)
    visible = [c.name for c in cameras if c not in thermal and not _NO_CAMERA.search(c.name)]
    folders = {_TRANSPORT.sub("", name).rpartition("/")[0] for name in used} - {""}
    others = [n for n in visible if n not in used and n.rpartition("/")[0] not in folders]
    return [name for name in others if not _is_copy(name, names)]


def _is_copy(name: str, names: Sequence[str]) -> bool:
    """Whether it is the compressed form of another."""
    return name.endswith("/compressed") and _TRANSPORT.sub("", name) in names


def _fits(stream: ImageStream, camera: Camera | None) -> bool:
    return camera is None or stream.size in (None, (camera.width, camera.height))


def _pick(role: Role, names: list[str], left: str) -> str:
    names = [name for name in names if not _is_copy(name, names)]
    if role == "left":
        firsts = [a for a in names if any(_is_partner(a, b) for b in names)]
        # Of cam0, cam1, cam2 and cam3, the first two are the pair.
        names = [a for a in firsts if not any(_is_partner(b, a) for b in firsts)] or names
    elif role == "right":
        names = [name for name in names if _is_partner(left, name)] or names
    return _only(role, names)


def _is_partner(left: str, right: str) -> bool:
    """Whether the names differ only by left and right, or by one number that is one higher."""
    a, b = (re.split(r"(\d{1,9}|left|right)", _TRANSPORT.sub("", n.lower())) for n in (left, right))
    changes = {(x, y) for x, y in zip(a, b) if x != y}
    if len(a) != len(b) or len(changes) != 1:
        return False
    [(x, y)] = changes
    return (x, y) == ("left", "right") or (x.isdecimal() and y.isdecimal() and int(y) == int(x) + 1)


def _matching(names: Sequence[str], wanted: str) -> list[str]:
    exact = [name for name in names if name.strip("/") == wanted.strip("/")]
    return exact or [name for name in names if same_stream(name, wanted)]


def _named(role: Role, wanted: str, names: Sequence[str]) -> str:
    found = _matching(names, wanted)
    if not found:
        raise InputError(f"--{role}: there is no {wanted}; it has {', '.join(names) or 'none'}")
    return _only(role, found)


def _only(role: Role, names: Sequence[str]) -> str:
    if len(names) > 1:
        sensor = "IMU" if role == "imu" else f"{role} camera"
        raise InputError(f"the {sensor} could be {' or '.join(names)}; choose with --{role}")
    return names[0]
