"""Direct alignment of a frame to the keyframe's patches, each with a gain and an offset (Kim 5.2).

The gain is the ratio of the two contrasts. Kim's least-squares gain (9) multiplies the noisy
current image, and so shrinks toward zero in dim light.
"""

from typing import NamedTuple

import numpy as np

from lumivo_ros.compiled import inline, kernel
from lumivo_ros.geometry.pose_solver import clear, take_step, with_prior
from lumivo_ros.geometry.rigid import Pose, invert, move_point, pose_of, put_pose
from lumivo_ros.geometry.stereo import RectifiedCamera, project
from lumivo_ros.imaging.columns import column_dot
from lumivo_ros.imaging.lanes import WIDTH, Lanes, load, maximum, root, splat, store, total
from lumivo_ros.imaging.pyramid import MID_GREY, Pyramid, level_of, sample, unclipped
from lumivo_ros.tracker.direct.patches import ALONG_X, ALONG_Y, INVERSE_DEPTH, VALUE, Patches, X, Y

MIN_VALID_SHARE = 0.2  # Kim 5.2
_STUDENT_T = 5.0  # degrees of freedom
_ITERATIONS = 8
_AGREEING = 0.75  # the correlation of a patch that counts as aligned
# Measured errors against the Hessian's: neighbouring pixels share their noise and their depth.
_OVERCONFIDENCE = 60.0

IMAGE, MASK = VALUE, 6  # a warped patch has the rows of a patch, and a mask
RESIDUAL, GAIN, OFFSET = 6, 7, 8  # columns of the problem, after the pose's six
# Moments of image I and template T over the COUNT valid pixels, of a patch's TOTAL.
COUNT, SUM_I, SUM_T, SUM_II, SUM_TT, SUM_IT, TOTAL = range(7)


class Workspace(NamedTuple):
    warped: np.ndarray  # (patches, 7, pixels)
    moments: np.ndarray  # (patches + 1, 7); the last row sums the others
    columns: np.ndarray  # (9, pixels)
    gram: np.ndarray  # 9x9
    system: np.ndarray
    step: np.ndarray


class AffineLight(NamedTuple):
    """keyframe = gain * frame + offset, Kim (8)."""

    gain: float
    offset: float
    mean: float  # of the template
    variance: float  # of the residual
    correlation: float


def new_workspace(patches: int, samples: int) -> Workspace:
    pixels = -(-samples * samples // WIDTH) * WIDTH
    return Workspace(
        np.zeros((patches, 7, pixels), np.float32),
        np.zeros((patches + 1, 7)),
        np.zeros((9, pixels), np.float32),
        np.zeros((9, 9)),
        *np.zeros((2, 6, 7)),
    )


@kernel
def align_patches(
    camera: RectifiedCamera,
    patches: Patches,
    image: Pyramid,
    levels: tuple[int, int],
    shared_gain: bool,
    T_keyframe_camera: np.ndarray,
    information: np.ndarray,
    work: Workspace,
) -> None:
    """Improve the pose in place, from the coarsest level to the finest, under a prior round it."""
    prior = pose = pose_of(T_keyframe_camera)
    for index in range(levels[0], levels[1] - 1, -1):
        for _ in range(_ITERATIONS):
            linearise(camera, patches, image, index, shared_gain, pose, work)
            with_prior(work.system, pose, prior, information, work.step)
            pose, size = take_step(work.step, pose)
            if size < (1.0 if index == levels[1] else 3.0):
                break
    put_pose(T_keyframe_camera, pose)


@kernel
def linearise(
    camera: RectifiedCamera,
    patches: Patches,
    image: Pyramid,
    index: int,
    shared_gain: bool,
    pose: Pose,
    work: Workspace,
) -> None:
    """Fill in the pose's system, with gains and offsets eliminated."""
    count, motion = len(patches.planes), invert(pose)
    clear(work.system)
    clear(work.gram)
    clear(work.moments)
    for k in range(count):
        _warp(camera, patches.samples[k, index], image, index, motion, work.warped[k])
        _sum_moments(patches.samples[k, index], work.warped[k], work.moments[k])
        for column in range(6):
            work.moments[-1, column] += work.moments[k, column]
    for k in range(count):
        if work.moments[k, COUNT] > MIN_VALID_SHARE * work.moments[k, TOTAL]:
            light = fit_lighting(work.moments[-1 if shared_gain else k])
            if light.correlation > 0.1 or shared_gain:
                focal = camera.focal / (1 << index)
                _fill_columns(patches.samples[k, index], work.warped[k], focal, light, work.columns)
                _add_gram(work.columns, work.gram)
        if not shared_gain or k == count - 1:
            _eliminate_lighting(work.gram, work.system)


@inline
def _row(table: np.ndarray, row: int, at: int) -> Lanes:
    return load(table, row * table.shape[1] + at)


@inline
def _put(table: np.ndarray, row: int, at: int, values: Lanes) -> None:
    store(table, row * table.shape[1] + at, values)


@inline
def _warp(
    camera: RectifiedCamera,
    patch: np.ndarray,
    image: Pyramid,
    index: int,
    motion: Pose,
    out: np.ndarray,
) -> None:
    """Kim (10): the patch's points in the current camera, and the image there."""
    (R, t), level, shrink = motion, level_of(image, index), 1.0 / (1 << index)
    for at in range(0, patch.shape[1], WIDTH):
        x, y, rho = _row(patch, X, at), _row(patch, Y, at), _row(patch, INVERSE_DEPTH, at)
        z = R[2][0] * x + R[2][1] * y + R[2][2] + t[2] * rho
        near = 1.0 / maximum(z, 0.1)
        a = (R[0][0] * x + R[0][1] * y + R[0][2] + t[0] * rho) * near
        b = (R[1][0] * x + R[1][1] * y + R[1][2] + t[1] * rho) * near
        u, v = (a * camera.focal + camera.cx) * shrink, (b * camera.focal + camera.cy) * shrink
        value, along_x, along_y = sample(image.pixels, level, u, v)
        mask = (z > 0.1) * (u > 0.5) * (v > 0.5) * (u < level.width - 1.5)
        mask *= (v < level.height - 1.5) * unclipped(value) * unclipped(_row(patch, VALUE, at))
        _put(out, X, at, a)
        _put(out, Y, at, b)
        _put(out, INVERSE_DEPTH, at, rho * near)
        _put(out, IMAGE, at, value)
        _put(out, ALONG_X, at, along_x)
        _put(out, ALONG_Y, at, along_y)
        _put(out, MASK, at, mask)


@inline
def _sum_moments(patch: np.ndarray, warped: np.ndarray, moments: np.ndarray) -> None:
    n = i = t = ii = tt = it = held = splat(0.0)
    for at in range(0, patch.shape[1], WIDTH):
        mask = _row(warped, MASK, at)
        image = mask * (_row(warped, IMAGE, at) - MID_GREY)  # float32 sums keep more digits so
        template = mask * (_row(patch, VALUE, at) - MID_GREY)
        held += _row(patch, VALUE, at) > 0.0
        n, i, t = n + mask, i + image, t + template
        ii, tt, it = ii + image * image, tt + template * template, it + image * template
    moments[COUNT], moments[SUM_I], moments[SUM_T] = total(n), total(i), total(t)
    moments[SUM_II], moments[SUM_TT], moments[SUM_IT] = total(ii), total(tt), total(it)
    moments[TOTAL] = max(total(held), 32.0)


@inline
def fit_lighting(moments: np.ndarray) -> AffineLight:
    n = max(moments[COUNT], 1.0)
    image, template = moments[SUM_I] / n, moments[SUM_T] / n
    ii = max(moments[SUM_II] / n - image**2, 1e-4)
    tt = max(moments[SUM_TT] / n - template**2, 1e-4)
    correlation = min((moments[SUM_IT] / n - image * template) / np.sqrt(ii * tt), 1.0)
    gain = np.sqrt(tt / ii)
    variance = tt * (2.0 * (1.0 - correlation) + 4e-3)
    image, template = image + MID_GREY, template + MID_GREY
    return AffineLight(gain, template - gain * image, template, variance, correlation)


@inline
def _fill_columns(
    patch: np.ndarray, warped: np.ndarray, focal: float, light: AffineLight, columns: np.ndarray
) -> None:
    """Kim (9) with Student-t weights, and its ESM Jacobian: the mean of both images' gradients."""
    for at in range(0, patch.shape[1], WIDTH):
        template = _row(patch, VALUE, at)
        residual = light.gain * _row(warped, IMAGE, at) + light.offset - template
        weight = (_STUDENT_T + 1.0) / (_STUDENT_T * light.variance + residual * residual)
        w = root(weight * (1.0 / _OVERCONFIDENCE)) * _row(warped, MASK, at)
        both = w * (0.5 * focal)
        gx = both * (light.gain * _row(warped, ALONG_X, at) + _row(patch, ALONG_X, at))
        gy = both * (light.gain * _row(warped, ALONG_Y, at) + _row(patch, ALONG_Y, at))
        a, b, back = _row(warped, X, at), _row(warped, Y, at), 0.0 - _row(warped, INVERSE_DEPTH, at)
        gz = 0.0 - gx * a - gy * b
        _put(columns, 0, at, back * gx)
        _put(columns, 1, at, back * gy)
        _put(columns, 2, at, back * gz)
        _put(columns, 3, at, gy - gz * b)
        _put(columns, 4, at, gz * a - gx)
        _put(columns, 5, at, gx * b - gy * a)
        _put(columns, RESIDUAL, at, w * residual)
        _put(columns, GAIN, at, w * (template - light.mean))
        _put(columns, OFFSET, at, w)


@inline
def _add_gram(columns: np.ndarray, gram: np.ndarray) -> None:
    for i in range(9):
        for j in range(i, 9):
            gram[i, j] += column_dot(columns, i, j, columns.shape[1])


@inline
def _eliminate_lighting(gram: np.ndarray, system: np.ndarray) -> None:
    """Add the Schur complement of offset and gain to the system, and empty the Gram matrix."""
    for unknown in (OFFSET, GAIN):
        pivot = 1.0 / (gram[unknown, unknown] + 1e-9)
        for i in range(unknown):
            for j in range(i, unknown):
                gram[i, j] -= gram[i, unknown] * gram[j, unknown] * pivot
    for i in range(6):
        for j in range(7):
            system[i, j] += gram[min(i, j), max(i, j)]
    clear(gram)


@kernel
def describe_patches(
    camera: RectifiedCamera,
    patches: Patches,
    T_keyframe_camera: np.ndarray,
    shared_gain: bool,
    work: Workspace,
    out: np.ndarray,
) -> tuple[int, int]:
    """Fill in PATCH rows. Returns how many patches have enough valid pixels, and how many agree."""
    motion, valid, agreeing = invert(pose_of(T_keyframe_camera)), 0, 0
    for k in range(len(out)):
        plane, patch = patches.planes[k], out[k]
        x, y = (plane[0] - camera.cx) / camera.focal, (plane[1] - camera.cy) / camera.focal
        P = move_point(motion, (x, y, plane[2]))
        patch.u, patch.v = project(camera, (P[0], P[1], max(P[2], 0.1)))
        light = fit_lighting(work.moments[-1 if shared_gain else k])
        patch.gain, patch.offset = light.gain, light.offset
        enough = work.moments[k, COUNT] > MIN_VALID_SHARE * work.moments[k, TOTAL]
        patch.used = enough and fit_lighting(work.moments[k]).correlation > _AGREEING
        valid, agreeing = valid + enough, agreeing + patch.used
    return valid, agreeing
