"""The tracker's copy of the landmarks, with the images of the keyframes that host them."""

from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import kernel
from lumivo_ros.geometry.rigid import compose, invert, move_point, pose_of
from lumivo_ros.geometry.small import put_vec, scale, vec_at
from lumivo_ros.geometry.stereo import RectifiedCamera
from lumivo_ros.imaging.pyramid import Pyramid, pyramid_size
from lumivo_ros.messages import LANDMARK, MAP_POINT
from lumivo_ros.tracker.points.depth_filter import CONVERGED

TRACK = np.dtype(
    [
        ("id", "i8"),
        ("slot", "i8"),  # of its host
        ("point", "f8", 3),  # x/z, y/z and 1/z in the host
        ("sigma", "f8"),  # of 1/z
        ("span", "f8"),  # the range of 1/z that its depth filter began with; zero once converged
        ("counts", "f8", 2),  # of that filter's right and wrong matches
        ("unsent", "i8"),  # the filter knows more than the backend
        ("anchor", "f8", 2),  # the host's pixel that the patch is centred on
        ("slope", "f8", 2),  # of log 1/z along x/z and y/z: the tilt of its surface
        ("slope_information", "f8", 3),
        ("pixel", "f8", 2),  # this and the next three are of the last search
        ("covariance", "f8", 3),
        ("skew", "f8", 2),  # what a rolling shutter has added to the pixel
        ("found", "i8"),  # matched, and in agreement with the pose
        ("outcome", "i8"),  # of the search alone: UNTRIED, MISSED or MATCHED
        ("agreed_s", "f8"),  # for so long it has moved as the still world does
        ("disagreed_s", "f8"),  # and for so long it has not, since it last did
        ("weight", "f8"),  # in the pose's refinement
        ("vote", "f8"),  # in the choice between groups that move differently
        ("misses", "i8"),  # failed searches in a row
        ("level", "i8"),  # the pyramid level that suited it last
        ("grey", "i8"),
        ("speck", "i8"),  # it is a small bright spot
    ]
)
UNTRIED, MISSED, MATCHED = range(3)
_FREE = -1


def copied(tracks: np.ndarray) -> np.ndarray:
    """As bytes: NumPy copies a structured array field by field, which is many times slower."""
    return np.frombuffer(bytearray(tracks.tobytes()), TRACK)


def without(tracks: np.ndarray, gone: np.ndarray) -> np.ndarray:
    if not gone.any():
        return tracks
    return tracks.view(np.uint8).reshape(len(tracks), -1)[~gone].reshape(-1).view(TRACK)


class Hosts(NamedTuple):
    pyramids: np.ndarray  # one row per slot
    T_odom_cam: np.ndarray


class Landmarks:
    def __init__(self, camera: RectifiedCamera, slots: int) -> None:
        size = pyramid_size(camera.width, camera.height)
        pyramids = np.full((slots, size), 0, np.float32)  # `zeros` would take its pages in flight
        self.hosts = Hosts(pyramids, np.tile(np.eye(4), (slots, 1, 1)))
        self._T_body_cam = self.hosts.T_odom_cam.copy()
        self.host_ids = np.full(slots, _FREE)
        self.tracks = np.zeros(0, TRACK)  # in order of id

    def clear(self) -> None:
        self.host_ids[:] = _FREE
        self.tracks = self.tracks[:0]

    def add(
        self,
        host_id: int,
        image: Pyramid,
        T_odom_body: np.ndarray,
        T_body_cam: np.ndarray,
        born: np.ndarray,
    ) -> None:
        """Without a free slot, the oldest host and its landmarks make room."""
        if not len(born):
            return
        in_use = np.bincount(self.tracks["slot"], minlength=len(self.host_ids)) > 0
        slot = int(np.argmin(np.where(in_use, self.host_ids, _FREE)))
        if in_use[slot]:
            self.tracks = self.tracks[self.tracks["slot"] != slot]
        self.host_ids[slot], born["slot"] = host_id, slot
        self.hosts.pyramids[slot], self._T_body_cam[slot] = image.pixels, T_body_cam
        self.hosts.T_odom_cam[slot] = T_odom_body @ T_body_cam
        self.tracks = np.frombuffer(bytearray(self.tracks.tobytes() + born.tobytes()), TRACK)

    def adopt(
        self,
        ids: np.ndarray,
        T_odom_body: np.ndarray,
        landmarks: np.ndarray,
        correction: np.ndarray,
    ) -> None:
        """Take the window's keyframes and LANDMARK rows; later hosts move by `correction`."""
        poses = self.hosts.T_odom_cam
        poses[:] = correction @ poses
        slots, rows = np.nonzero(self.host_ids[:, None] == ids)
        poses[slots] = T_odom_body[rows] @ self._T_body_cam[slots]
        self.tracks = self.tracks[: _merge(self.tracks, landmarks, self.host_ids > ids[-1])]

    def stretch(self, factor: float, pivot: np.ndarray) -> None:
        places = self.hosts.T_odom_cam[:, :3, 3]
        places[:] = pivot + factor * (places - pivot)
        self.tracks["point"][:, 2] /= factor
        self.tracks["sigma"] /= factor
        self.tracks["span"] /= factor

    def describe(self, tracks: np.ndarray, camera: int) -> np.ndarray:
        """LANDMARK rows."""
        rows = np.empty(len(tracks), LANDMARK)
        rows["id"], rows["host"], rows["camera"] = (
            tracks["id"],
            self.host_ids[tracks["slot"]],
            camera,
        )
        rows["point"], rows["inverse_depth_sigma"] = tracks["point"], tracks["sigma"]
        return rows

    def in_view(self, T_odom_cam: np.ndarray) -> np.ndarray:
        """Rows of u, v, inverse depth and its sigma, of the landmarks found last."""
        rows = np.empty((len(self.tracks), 4))
        return rows[: _list_found(self.tracks, self.hosts.T_odom_cam, T_odom_cam, rows)]

    def map_points(self) -> np.ndarray:
        points = np.zeros(len(self.tracks), MAP_POINT)
        return points[: _place(self.tracks, self.hosts.T_odom_cam, points)]


@kernel
def _merge(tracks: np.ndarray, landmarks: np.ndarray, pending: np.ndarray) -> int:
    """Both are in order of id. Tracks that the window has let go are dropped."""
    kept = row = 0
    for track in tracks:
        while row < len(landmarks) and landmarks[row].id < track.id:
            row += 1
        if row < len(landmarks) and landmarks[row].id == track.id:
            sigma = landmarks[row].inverse_depth_sigma
            if (track.span == 0 and not track.unsent) or sigma < 0.7 * track.sigma:
                put_vec(track.point, 0, vec_at(landmarks[row].point, 0))
                track.sigma = sigma
                if sigma < CONVERGED * track.point[2]:
                    track.span = 0.0
        elif not pending[track.slot]:
            continue
        tracks[kept] = track
        kept += 1
    return kept


@kernel
def _place(tracks: np.ndarray, T_odom_cam: np.ndarray, points: np.ndarray) -> int:
    count = 0
    for track in tracks:
        if track.sigma < 0.03 * track.point[2]:
            P = move_point(pose_of(T_odom_cam[track.slot]), vec_at(track.point, 0))
            put_vec(points[count].position, 0, scale(1.0 / track.point[2], P))
            points[count].id, points[count].grey = track.id, track.grey
            count += 1
    return count


@kernel
def _list_found(
    tracks: np.ndarray, T_odom_host: np.ndarray, T_odom_cam: np.ndarray, rows: np.ndarray
) -> int:
    back, count = invert(pose_of(T_odom_cam)), 0
    for track in tracks:
        if track.found:
            P = move_point(compose(back, pose_of(T_odom_host[track.slot])), vec_at(track.point, 0))
            put_vec(rows[count], 0, (track.pixel[0], track.pixel[1], track.point[2] / P[2]))
            rows[count, 3] = track.sigma
            count += 1
    return count
