import numpy as np
import pytest

from lumivo_ros.sync.pairing import StereoPairer


def pair_up(arrivals, flush=True):
    """From "L0 R0 ...", with stamps in ms, to the stamps of the pairs' images."""
    pairer, pairs = StereoPairer(skew_ms=5), []
    for arrival in arrivals.split():
        push, ms = pairer.push_left if arrival[0] == "L" else pairer.push_right, int(arrival[1:])
        pairs += push(ms * 1_000_000, ms)
    pairs += pairer.flush() if flush else []
    assert all(pair.t_ns == pair.left * 1_000_000 for pair in pairs)
    return [(pair.left, pair.right) for pair in pairs]


@pytest.mark.parametrize(
    ("arrivals", "pairs"),
    [
        ("L0 R0 R50 L50", [(0, 0), (50, 50)]),
        ("L10 R15 R55 L60", [(10, 15), (60, 55)]),
        ("L10 R16 R54 L60", [(10, None), (60, None)]),
        ("L0 L50 R50", [(0, None), (50, 50)]),
        ("R0 R50 L50", [(50, 50)]),
        ("L0 L50 R0 R50", [(0, 0), (50, 50)]),
        ("L0 L0 R0 R0 L50 R50", [(0, 0), (50, 50)]),
        ("L900 R900 L950 L0 R0 L50 R50", [(900, 900), (950, None), (0, 0), (50, 50)]),
        ("L900 R900 R950 R0 L0", [(900, 900), (0, 0)]),
        ("L0 R0 R99999 L50 R50 L100 R100 L150 R150", [(0, 0), (50, None), (100, 100), (150, 150)]),
    ],
)
def test_pairs(arrivals, pairs):
    assert pair_up(arrivals) == pairs


def test_a_whole_pair_does_not_wait():
    assert pair_up("L0 R1", flush=False) == [(0, 1)]


def test_a_silent_right_camera_holds_back_only_two_frames():
    assert pair_up("L0 L50 L100 L150", flush=False) == [(0, None), (50, None)]


def test_every_left_image_comes_out_once_whatever_is_missing():
    rng = np.random.default_rng(0)
    arrivals = [f"{side}{t}" for t in range(0, 9000, 50) for side in rng.permutation(["L", "R"])]
    arrivals = [arrival for arrival in arrivals if rng.random() > 0.2]
    lefts = [int(arrival[1:]) for arrival in arrivals if arrival[0] == "L"]
    assert pair_up(" ".join(arrivals)) == [(t, t if f"R{t}" in arrivals else None) for t in lefts]
