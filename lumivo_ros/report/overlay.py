"""Draws what the tracker sees onto its frame. Needs only OpenCV, so that a flying node can."""

import cv2
import numpy as np

from lumivo_ros.messages import Frame, Tracked

# Blue, green, red.
LINE = (255, 200, 40)
LANDMARK = (120, 255, 80)
USED_PATCH = (40, 190, 255)
UNUSED_PATCH = (110, 90, 240)

_SUBPIXEL_BITS = 4


def as_tracked(frame: Frame, tracked: Tracked) -> Frame:
    """With the right image in place of the left, if that is where the tracker looked."""
    return frame.with_pixels("left", frame.right) if tracked.left_blind else frame


def draw_frame(frame: Frame, tracked: Tracked) -> np.ndarray:
    """The left image with what was found in it, and beside it any thermal image, in BGR."""
    panels = []
    if frame.left is not None:
        panels.append(draw_overlay(frame.left, tracked.pixels, tracked.patches))
        _draw_segments(panels[0], tracked.segments)
    if frame.thermal is not None or tracked.thermal_frozen or not panels:
        panel = _draw_thermal(frame.thermal, tracked)
        height = len(panels[0]) if panels else len(panel)
        panels.append(cv2.resize(panel, (panel.shape[1] * height // len(panel), height)))
    return np.hstack(panels)


def _draw_thermal(counts: np.ndarray | None, tracked: Tracked) -> np.ndarray:
    canvas, thermal = np.zeros((240, 320, 3), np.uint8), tracked.camera("thermal")
    if counts is not None:
        low, high = np.percentile(counts[::4, ::4], (0.5, 99.5))
        grey = np.clip((counts - low) * (255 / max(high - low, 1)), 0, 255).astype(np.uint8)
        canvas = cv2.applyColorMap(grey, cv2.COLORMAP_INFERNO)
        _draw_dots(canvas, thermal.pixels)
    label = "frozen" if tracked.thermal_frozen else f"thermal carries {thermal.share:.0%}"
    for colour, width in (((0, 0, 0), 3), ((255, 255, 255), 1)):
        cv2.putText(
            canvas, label, (6, 18), cv2.FONT_HERSHEY_SIMPLEX, 0.5, colour, width, cv2.LINE_AA
        )
    return canvas


def _draw_segments(canvas: np.ndarray, segments: np.ndarray) -> None:
    for x1, y1, x2, y2 in np.rint(segments).astype(int).tolist():
        cv2.line(canvas, (x1, y1), (x2, y2), LINE, 2, cv2.LINE_AA)


def draw_overlay(image: np.ndarray, pixels: np.ndarray, patches: np.ndarray) -> np.ndarray:
    """A BGR copy of a rectified grey image, with landmarks and PATCH rows with their gains."""
    canvas = cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)
    reach = 2 * max(image.shape)  # also keeps NaN away from OpenCV's integers
    patches = patches[(np.abs(patches["u"]) < reach) & (np.abs(patches["v"]) < reach)]
    for patch in patches:
        _draw_patch(canvas, patch)
    _draw_dots(canvas, pixels)
    return canvas


def _draw_dots(canvas: np.ndarray, pixels: np.ndarray) -> None:
    one, near = 1 << _SUBPIXEL_BITS, (np.abs(pixels) < 2 * max(canvas.shape)).all(1)
    for u, v in np.rint(pixels[near] * one).astype(int).tolist():
        cv2.circle(canvas, (u, v), 2 * one, LANDMARK, -1, cv2.LINE_AA, _SUBPIXEL_BITS)


def _draw_patch(canvas: np.ndarray, patch: np.void) -> None:
    u, v, half = int(patch["u"]), int(patch["v"]), int(patch["size"]) // 2
    colour = USED_PATCH if patch["used"] else UNUSED_PATCH
    cv2.rectangle(canvas, (u - half, v - half), (u + half, v + half), colour, 1)
    if not patch["used"]:
        return
    label, font, size = f"{patch['gain']:.2f}", cv2.FONT_HERSHEY_SIMPLEX, 0.42
    (width, height), _ = cv2.getTextSize(label, font, size, 1)
    x, y = u - half, v - half
    cv2.rectangle(canvas, (x, y), (x + width + 3, y + height + 4), colour, -1)
    cv2.putText(canvas, label, (x + 2, y + height + 1), font, size, (0, 0, 0), 1, cv2.LINE_AA)
