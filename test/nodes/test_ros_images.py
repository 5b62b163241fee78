from types import SimpleNamespace as Message

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tiny_recordings import T_BASE_LEFT, transform

from lumivo_ros.errors import CalibrationError, InputError
from lumivo_ros.recordings.drivers.frames import rig_from_camera_info
from lumivo_ros.recordings.images import EightBits
from lumivo_ros.recordings.ros_images import decode_image, is_rectified

LEVELS = {"r": 200, "g": 100, "b": 20, "a": 255, "y": 121, "u": 7, "v": 250}
GREY = 121  # of that colour


def raw(encoding, pixels, order="<", padding=3):
    rows = pixels.astype(pixels.dtype.newbyteorder(order)).reshape(len(pixels), -1).view(np.uint8)
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=77)
    size = {"height": pixels.shape[0], "width": pixels.shape[1], "step": rows.shape[1]}
    return Message(encoding=encoding, is_bigendian=order == ">", data=rows.tobytes(), **size)


def pattern(letters, rows, kind=np.uint8):
    values = np.array([LEVELS[letter] for letter in letters], kind).reshape(rows)
    return np.tile(values, (8 // rows[0], 6 // rows[1], 1)) * kind(1 if kind == np.uint8 else 256)


ENCODINGS = {
    "mono8": pattern("y", (1, 1, 1)),
    "8UC3": pattern("bgr", (1, 1, 3)),
    "16UC1": pattern("y", (1, 1, 1), np.uint16),
    "mono16": pattern("y", (1, 1, 1), np.uint16),
    "yuv422": pattern("uyvy", (1, 2, 2)),
    "yuv422_yuy2": pattern("yuyv", (1, 2, 2)),
}
for bits, depth in ((8, np.uint8), (16, np.uint16)):
    for name in ("rgb", "bgr", "rgba", "bgra"):
        ENCODINGS[f"{name}{bits}"] = pattern(name, (1, 1, -1), depth)
    for name in ("rggb", "bggr", "gbrg", "grbg"):
        ENCODINGS[f"bayer_{name}{bits}"] = pattern(name, (2, 2, 1), depth)


@pytest.mark.parametrize(("encoding", "pixels"), ENCODINGS.items(), ids=list(ENCODINGS))
def test_every_encoding_gives_the_same_grey(encoding, pixels):
    for order, padding in (("<", 0), ("<", 3), (">", 2)):
        image = decode_image(raw(encoding, pixels, order, padding))
        assert (image.shape, image.dtype, image.flags.c_contiguous) == ((8, 6), pixels.dtype, True)
        assert_allclose(image / 256 ** (image.itemsize - 1), GREY, atol=1)


@pytest.mark.parametrize(
    ("form", "encoding"),
    [
        ("jpeg", "mono8"),
        ("rgb8; jpeg compressed bgr8", "bgr8"),
        ("mono16; png compressed ", "mono16"),
        ("bayer_grbg8; png compressed ", "bayer_grbg8"),
    ],
)
def test_compressed_images(form, encoding):
    data = cv2.imencode(".png" if "png" in form else ".jpg", ENCODINGS[encoding])[1]
    image = decode_image(Message(format=form, data=data))
    assert image.dtype == ENCODINGS[encoding].dtype
    assert_allclose(image / 256 ** (image.itemsize - 1), GREY, atol=1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"encoding": "32FC1"}, "'32FC1' is not mono"),
        ({"data": bytes(20)}, "20 bytes in rows of 9 do not hold 6x8 mono8"),
        ({"step": 5}, "rows of 5"),
        ({"width": 0}, "a side must be from 1 to 8192"),
        ({"format": "png", "data": b"\x89PNG" + bytes(8) + b"IHDR" + b"\1" * 8 + b"IEND"}, "8192"),
        ({"format": "16UC1; compressedDepth"}, "is not JPEG or PNG"),
    ],
)
def test_a_bad_image_names_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        decode_image(Message(**vars(raw("mono8", ENCODINGS["mono8"])) | change))


def test_twelve_bits_in_sixteen_do_not_flicker():
    reduce = EightBits()
    assert [reduce(np.array([[n]], np.uint16))[0, 0] for n in (4095, 800, 160)] == [255, 50, 10]


def info(frame, R=None, shift=0.0, binning=0, **roi):
    roi = dict.fromkeys(("x_offset", "y_offset", "width", "height"), 0) | roi
    return Message(
        header=Message(frame_id=frame),
        width=640,
        height=480,
        binning_x=binning,
        binning_y=binning,
        roi=Message(**roi),
        distortion_model="plumb_bob",
        d=[-0.2, 0.1, 0, 0, 0],
        k=[400, 0, 319.5, 0, 400, 239.5, 0, 0, 1],
        r=np.ravel(np.eye(3) if R is None else R),
        p=[380, 0, 310, shift, 0, 380, 230, 0, 0, 0, 1, 0],
    )


def test_a_pair_is_placed_by_what_stereo_rectify_wrote():
    T_right_left = transform([0.01, -0.03, 0.02], [-0.1, 0.002, 0.004])
    K, D = np.reshape(info("").k, (3, 3)), np.array(info("").d)
    R, t = T_right_left[:3, :3].copy(), T_right_left[:3, 3:].copy()
    R1, R2, _, P2, *_ = cv2.stereoRectify(K, D, K, D, (640, 480), R, t)
    infos = {"left": info("cam", R1), "right": info("cam", R2, 380 * P2[0, 3] / P2[0, 0])}
    rig = rig_from_camera_info(infos, lambda *_: T_BASE_LEFT, "imu")
    assert_allclose(rig.right.T_body_cam @ T_right_left, T_BASE_LEFT, atol=1e-9)
    rig = rig_from_camera_info(infos, lambda *_: None, rectified=("left", "right"))
    T = np.linalg.inv(rig.left.T_body_cam) @ rig.right.T_body_cam
    assert_allclose(T, transform([0, 0, 0], [np.linalg.norm(t), 0, 0]), atol=1e-9)
    assert (rig.imu, rig.left.fx, any(rig.left.distortion)) == (None, 380, False)


def test_binning_and_a_region_of_interest():
    cropped = info("cam", binning=2, x_offset=120, y_offset=40, width=400, height=400)
    camera = rig_from_camera_info({"left": cropped}, lambda *_: None).left
    assert (camera.width, camera.fx, camera.cx, camera.cy) == (200, 200, 99.5, 99.5)


def test_a_missing_transform_or_calibration_is_named():
    with pytest.raises(CalibrationError, match="from 'imu' to the left camera's frame 'cam'"):
        rig_from_camera_info({"left": info("cam")}, lambda *_: None, "imu")
    with pytest.raises(CalibrationError, match="the camera is not calibrated"):
        rig_from_camera_info({"left": Message(**vars(info("")) | {"k": [0] * 9})}, lambda *_: None)


def test_rectified_topics():
    names = ["/a/image_rect", "/a/image_rect_raw", "/direct/image_raw"]
    assert [is_rectified(name) for name in names] == [True, True, False]
