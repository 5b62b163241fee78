from types import SimpleNamespace

import numpy as np
import pytest

from lumivo_ros.tracker.integrity.corroboration import Circumstances, Corroboration
from lumivo_ros.tracker.state.measurements import PoseFix

AT_REST = Circumstances(drift=0.005, speed_m_s=0.0, wary=False, strained=False)


def group(trusted, radius_m):
    fix = PoseFix(np.eye(4), np.eye(6), np.zeros(6))
    traits = {"lines": [], "unanimity": 1.0, "flow_px": 20.0}
    return SimpleNamespace(fix=fix, trusted=trusted, shape=lambda _: (radius_m, 1.0), **traits)


@pytest.mark.parametrize(
    ("trusted", "rejected", "strayed"), [(3, 1, True), (3, 0, False), (40, 1, False)]
)
def test_a_way_strayed_after_a_few_among_movers_outlasts_the_doubt(trusted, rejected, strayed):
    doubt = Corroboration()
    for _ in range(60):
        doubt.reject(rejected)
        doubt.update([group(trusted, radius_m=0.5)], AT_REST, 0.05)
    for _ in range(200):
        doubt.update([group(100, radius_m=5.0)], AT_REST, 0.05)
    assert doubt.speed_sigma < 1e-6
    at_one_sigma_m = AT_REST.drift * 3.0**2 / 2
    assert doubt.distance_sigma > at_one_sigma_m if strayed else doubt.distance_sigma == 0


@pytest.mark.parametrize("rejected", [0, 1])
def test_a_choice_leaves_its_mark_on_the_position_only_among_movers(rejected):
    doubt = Corroboration()
    doubt.choose(0.7, rocks=True)
    moving = AT_REST._replace(speed_m_s=0.7)
    for radius_m, frames in ((0.5, 20), (5.0, 200)):
        for _ in range(frames):
            doubt.reject(rejected)
            doubt.update([group(100, radius_m)], moving, 0.05)
    assert doubt.speed_sigma < 1e-6
    assert doubt.distance_sigma > 0.05 if rejected else doubt.distance_sigma == 0
