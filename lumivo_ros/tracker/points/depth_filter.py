"""Depth filters of landmarks that one camera saw first (Forster 2014).

An inverse depth is a Gaussian, and the chance that a match is right is a Beta distribution
(Vogiatzis and Hernandez 2011). A wrong match is uniform over the range that was first searched.
"""

import numpy as np

from lumivo_ros.compiled import kernel
from lumivo_ros.geometry.rigid import compose, invert, move_point, pose_of
from lumivo_ros.geometry.small import dot, vec_at
from lumivo_ros.geometry.stereo import RectifiedCamera, project, projection_jacobian

Belief = tuple[
    float, float, float, float
]  # mean, variance, and the Beta's counts of right and wrong

FIRST_COUNTS = (6.0, 3.0)
CONVERGED = 0.04  # a sigma of this share of the inverse depth ends the filter
HOPELESS = 0.3  # chance of a right match, below which a landmark is given up
_MATCH_ERROR_PX = 1.0


@kernel
def update_belief(belief: Belief, measured: float, noise: float, span: float) -> Belief:
    """The Gaussian times Beta with the moments of the true posterior; `noise` is a variance."""
    mean, variance, a, b = belief
    fused_variance = variance * noise / (variance + noise)
    fused = fused_variance * (mean / variance + measured / noise)
    spread = variance + noise
    right = a * np.exp(-0.5 * (measured - mean) ** 2 / spread) / np.sqrt(2 * np.pi * spread)
    right /= right + b / span
    wrong, n = 1.0 - right, a + b
    first = (a + right) / (n + 1)
    second = (a + 1) * (a + 2 * right) / ((n + 1) * (n + 2))
    total = (first - second) / (second - first**2)
    return (
        right * fused + wrong * mean,
        right * fused_variance + wrong * variance + right * wrong * (fused - mean) ** 2,
        first * total,
        (1 - first) * total,
    )


@kernel
def update_depths(
    camera: RectifiedCamera, tracks: np.ndarray, T_odom_host: np.ndarray, T_odom_cam: np.ndarray
) -> None:
    """Triangulate each young landmark that was found, with the variance of one pixel's error."""
    back = invert(pose_of(T_odom_cam))
    for track in tracks:
        if not (track.span > 0 and track.found):
            continue
        T_cam_host = compose(back, pose_of(T_odom_host[track.slot]))
        (x, y, depth), rate = vec_at(track.point, 0), 0.0
        for _ in range(2):
            P = move_point(T_cam_host, (x, y, depth))
            P = (P[0], P[1], max(P[2], 0.1))
            (u, v), (by_u, by_v) = project(camera, P), projection_jacobian(camera, P)
            u, v = u + track.skew[0], v + track.skew[1]
            du, dv = dot(by_u, T_cam_host[1]), dot(by_v, T_cam_host[1])
            rate = du * du + dv * dv + 1e-9
            depth += (du * (track.pixel[0] - u) + dv * (track.pixel[1] - v)) / rate
        noise = _MATCH_ERROR_PX**2 / rate
        if not noise < (0.25 * track.span) ** 2:  # too little parallax to tell anything
            continue
        belief = (track.point[2], track.sigma**2, track.counts[0], track.counts[1])
        mean, variance, track.counts[0], track.counts[1] = update_belief(
            belief, depth, noise, track.span
        )
        track.point[2], track.sigma, track.unsent = max(mean, 0.0), np.sqrt(variance), 1
        if track.sigma < CONVERGED * max(mean, 0.1 * track.span):
            track.span = 0.0
