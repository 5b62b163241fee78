"""Users' exports of SuperPoint, LightGlue and SuperGlue, as small graphs with their interfaces."""

from pathlib import Path

import numpy as np
import pytest

from lumivo_ros.errors import SettingsError
from lumivo_ros.networks.detector import Keypoints, LearnedDetector
from lumivo_ros.networks.matcher import LearnedMatcher
from lumivo_ros.networks.runtime import Model

onnx = pytest.importorskip("onnx")
pytest.importorskip("onnxruntime")

LIGHTGLUE = "float[1,M,2] kpts0, float[1,N,2] kpts1, float[1,M,4] desc0, float[1,N,4] desc1"
SUPERGLUE = ", ".join(
    f"float[1,{n},2] keypoints_{k}, float[1,{n}] scores_{k}, float[1,4,{n}] descriptors_{k}"
    for k, n in enumerate("MN")
)
PARTNERS = (
    "b = Transpose<perm=[0,2,1]>(desc1) s = MatMul(desc0, b) p = ArgMax<axis=2, keepdims=0>(s)"
)


def model(folder: Path, inputs: str, outputs: str, body: str) -> Model:
    text = f'<ir_version: 8, opset_import: ["": 17]> g ({inputs}) => ({outputs}) {{ {body} }}'
    onnx.save(onnx.parser.parse_model(text), folder / "model.onnx")
    return Model(folder / "model.onnx")


def spots() -> np.ndarray:
    image = np.zeros((128, 192), np.uint8)
    image[40:42, 100:102], image[80:82, 30:32] = 100, 255
    return image


def test_superpoint_as_maps_and_at_a_fixed_size(tmp_path):
    body = """zero = Constant<value=int64[1]{0}>() scores = Squeeze(input, zero)
        descriptors = SpaceToDepth<blocksize=8>(input)"""
    outputs = "float[1,64,96] scores, float[1,64,8,12] descriptors"
    points = LearnedDetector(model(tmp_path, "float[1,1,64,96] input", outputs, body), 9, 512)(
        spots()
    )
    assert points.pixels.tolist() == [[30.5, 80.5], [100.5, 40.5]]
    assert np.linalg.norm(points.descriptors, axis=1) == pytest.approx([1, 1])


def test_superpoint_as_lists(tmp_path):
    body = """keypoints = Constant<value=int64[1,3,2]{1,2, 30,40, 50,60}>()
        scores = Constant<value=float[1,3]{0.1, 0.9, 0.5}>()
        descriptors = Constant<value=float[1,3,2]{1,0, 0,2, 3,4}>()"""
    outputs = "int64[1,3,2] keypoints, float[1,3] scores, float[1,3,2] descriptors"
    points = LearnedDetector(model(tmp_path, "float[1,1,H,W] image", outputs, body), 2, 512)(
        spots()
    )
    assert points.pixels.tolist() == [[30, 40], [50, 60]]
    assert points.descriptors == pytest.approx(np.array([[0, 1], [0.6, 0.8]]))


def keypoints(order: list[int], width: int = 4) -> Keypoints:
    return Keypoints(np.zeros((len(order), 2)), np.ones(len(order)), np.eye(width)[order], (64, 48))


@pytest.mark.parametrize(
    ("inputs", "outputs", "body"),
    [
        (
            LIGHTGLUE,
            "int64[1,M] matches0, int64[1,N] matches1",
            f"{PARTNERS} matches0 = Identity(p) matches1 = ArgMax<axis=1, keepdims=0>(s)",
        ),
        (
            LIGHTGLUE,
            "int64[K,2] matches0",
            f"""{PARTNERS} rows = Constant<value=int64[1,3]{{0,1,2}}>()
            both = Concat<axis=0>(rows, p) matches0 = Transpose(both)""",
        ),
        (
            SUPERGLUE,
            "float[1,A,B] scores",
            """a = Transpose<perm=[0,2,1]>(descriptors_0) s = MatMul(a, descriptors_1)
            l = LogSoftmax<axis=2>(s) bins = Constant<value=int64[6]{0,0,0,0,1,1}>()
            scores = Pad(l, bins)""",
        ),
    ],
    ids=["lightglue partners", "lightglue pairs", "superglue"],
)
def test_matchers(tmp_path, inputs, outputs, body):
    match = LearnedMatcher(model(tmp_path, inputs, outputs, body))
    assert match(keypoints([0, 1, 2]), keypoints([2, 3, 0, 1])).tolist() == [[0, 2], [1, 3], [2, 0]]
    assert len(match(keypoints([]), keypoints([0, 1]))) == 0
    with pytest.raises(SettingsError, match=r"model.onnx: does not run"):
        match(keypoints([0, 1, 2], 5), keypoints([0, 1, 2], 5))  # another detector's descriptors
