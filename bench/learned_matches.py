"""Correct matches of corners and of learned points, between real images one second apart.

A match is correct if the earlier point, at its stereo depth and moved by the ground truth, lands
within 8 pixels of its partner: the scene is so near that the truth's own error makes up half of
that. The later image is darkened or relit. Takes a recording's path.
"""

import dataclasses
import os
import sys
from pathlib import Path

import cv2
import numpy as np

from lumivo_ros.frontend.features import Detector
from lumivo_ros.frontend.learned.location import disparities_of
from lumivo_ros.frontend.matching import StereoView, match_circles, match_stereo
from lumivo_ros.geometry.rectification import RectifiedRig
from lumivo_ros.imaging.pyramid import build_pyramid, noise_level
from lumivo_ros.networks.loading import load_networks
from lumivo_ros.recordings import open_recording
from lumivo_ros.recordings.playback import RecordingReader
from lumivo_ros.settings.estimator import SyncSettings
from lumivo_ros.settings.frontend import FrontendSettings
from lumivo_ros.sync.stage import Sync

ROOT = Path(__file__).resolve().parents[1]
FRAMES_APART, CORRECT_PX, ENOUGH = 20, 8.0, 15
LIGHTS = (
    "unchanged",
    "8 % of the light",
    "3 % of the light",
    "a spot light",
    "overexposed 4 times",
)


def relit(image: np.ndarray, light: str, rng: np.random.Generator) -> np.ndarray:
    y, x = np.indices(image.shape) / image.shape[1]
    spot = 0.03 + 2.0 * np.exp(-((x - 0.4) ** 2 + (y - 0.3) ** 2) / 0.03)
    gain = (1.0, 0.08, 0.03, spot, 4.0)[LIGHTS.index(light)]
    return np.clip(gain * image + rng.normal(0.5, 1, image.shape), 0, 255).astype(np.uint8)


def by_corners(camera, before, now):
    """The frontend's circles, over its widest search."""
    detect, views = Detector(camera.width, camera.height, 1), []
    for pair in (before, now):
        pyramids = [build_pyramid(image) for image in pair]
        features = [detect(pyramid, noise_level(pair[0])) for pyramid in pyramids]
        views.append(StereoView(*pyramids, *features, np.empty(len(features[0].x), np.int64)))
        match_stereo(views[-1])
    circles = np.empty((len(views[0].partners), 2), np.int64)
    circles = circles[: match_circles(camera, 1, *views, np.eye(4), 64.0, circles)]
    return [
        2.0 * np.c_[view.left_features.x[rows], view.left_features.y[rows]]
        for view, rows in zip(views, circles.T)
    ]


def by_orb(_camera, before, now):
    orb = cv2.ORB_create(FrontendSettings().keypoints)
    stretched = (cv2.normalize(pair[0], None, 0, 255, cv2.NORM_MINMAX) for pair in (before, now))
    (a, a_bits), (b, b_bits) = (orb.detectAndCompute(image, None) for image in stretched)
    matches = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True).match(a_bits, b_bits)
    return np.array([(a[m.queryIdx].pt, b[m.trainIdx].pt) for m in matches]).transpose(1, 0, 2)


def judge(camera, before, T_now_before, first, second) -> tuple[int, int]:
    """How many matches are correct, and how many have a depth to be judged by."""
    disparities = disparities_of(first, *map(build_pyramid, before))
    f, centre = camera.focal, (camera.cx, camera.cy)
    inverse_depths = disparities / (f * camera.baseline_m)
    P = np.c_[(first - centre) / f, np.ones(len(first)), inverse_depths] @ T_now_before.T
    errors = np.linalg.norm(f * P[:, :2] / P[:, 2:3] + centre - second, axis=1)
    return np.count_nonzero(errors < CORRECT_PX), np.count_nonzero(np.isfinite(errors))


def read_views(path: Path):
    recording = open_recording(path)
    rig = recording.rig()
    rectified, truth = RectifiedRig(rig, 500_000), recording.ground_truth(rig)
    sync, views = Sync(dataclasses.replace(rig, imu=None), SyncSettings()), []
    for message in RecordingReader(recording, rig).messages():
        sync.push(message)
        for frame in sync.frames():
            T = truth.poses[np.abs(truth.t_ns - frame.t_ns).argmin()] @ rectified.T_body_cam
            views.append((T, (frame.left, frame.right)))
    return rectified.camera, views[::FRAMES_APART]


def main() -> int:
    path = Path(sys.argv[1]) if sys.argv[1:] else ROOT.parent / "shared/data/euroc-mh01"
    if not path.exists():
        print(f"skipped: no recording at {path}")
        return 0
    os.environ.setdefault("LUMIVO_WEIGHTS", str(ROOT / ".venv/weights"))
    detect, match = load_networks(FrontendSettings())

    def by_networks(_camera, before, now):
        a, b = detect(before[0]), detect(now[0])
        pairs = match(a, b)
        return a.pixels[pairs[:, 0]], b.pixels[pairs[:, 1]]

    camera, views = read_views(path)
    rng, short = np.random.default_rng(0), False
    print(f"{len(views) - 1} pairs: median correct (share correct; pairs with under {ENOUGH})")
    print("| Later image | Corners | ORB | Learned |\n|---|---:|---:|---:|")
    for light in LIGHTS:
        counts = []
        for (T_before, before), (T_now, now) in zip(views, views[1:]):  # noqa: RUF007
            now, T = [relit(image, light, rng) for image in now], np.linalg.inv(T_now) @ T_before
            ways = (by_corners, by_orb, by_networks)
            counts.append([judge(camera, before, T, *way(camera, before, now)) for way in ways])
        correct, judged = np.transpose(counts)
        failures = (correct < ENOUGH).sum(1)
        cells = (
            f"{np.median(c):.0f} ({100 * c.sum() / max(j.sum(), 1):.0f} %; {f})"
            for c, j, f in zip(correct, judged, failures)
        )
        print("|", " | ".join([light, *cells]), "|", flush=True)
        short |= failures[2] > max(failures[0], 1)
    return int(short)


if __name__ == "__main__":
    sys.exit(main())
