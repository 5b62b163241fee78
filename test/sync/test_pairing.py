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
    assert all(pair.t_ns == pair.lead * 1_000_000 for pair in pairs)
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
        ("L0 R0 R4000 L4000", [(0, 0), (4000, 4000)]),
        ("L0 R0 L4000 R4000", [(0, 0), (4000, 4000)]),
    ],
)
def test_pairs(arrivals, pairs):
    assert pair_up(arrivals) == pairs


def test_a_whole_pair_does_not_wait():
    assert pair_up("L0 R1", flush=False) == [(0, 1)]


def test_a_silent_right_camera_holds_back_three_frames_and_then_none():
    assert pair_up("L0 L50 L100 L150 L200", flush=False) == [(0, None), (50, None)]
    lefts = range(0, 600, 50)
    assert pair_up(" ".join(f"L{t}" for t in lefts), flush=False) == [(t, None) for t in lefts]


def test_the_right_camera_goes_on_alone_while_the_left_is_silent(caplog):
    pairs = pair_up("L0 R0 R50 R100 R150 R200 R250 R300 L350 R350")
    assert pairs == [(0, 0), (None, 250), (None, 300), (350, 350)]
    assert caplog.messages == ["the left camera is silent; the right goes on alone"]


def test_a_late_left_camera_is_not_taken_for_a_silent_one():
    early = " ".join(f"R{t}" for t in range(0, 500, 50))  # before it was ever heard
    late = " ".join(f"L{t} R{t + 500}" for t in range(0, 500, 50))
    assert pair_up(f"{early} {late}") == [(t, t) for t in range(0, 500, 50)]


def test_every_left_image_comes_out_once_whatever_is_missing():
    rng = np.random.default_rng(0)
    arrivals = [f"{side}{t}" for t in range(0, 9000, 50) for side in rng.permutation(["L", "R"])]
    arrivals = [arrival for arrival in arrivals if rng.random() > 0.2]
    lefts = [int(arrival[1:]) for arrival in arrivals if arrival[0] == "L"]
    pairs = [pair for pair in pair_up(" ".join(arrivals)) if pair[0] is not None]
    assert pairs == [(t, t if f"R{t}" in arrivals else None) for t in lefts]
