"""Learned points find a map again in other light. The images are rendered, and then relit."""

import dataclasses

import numpy as np
import pytest
from mapped_flights import keyframes, run_mapper, truth, with_images

from lumivo_ros.config import load_settings
from lumivo_ros.errors import SettingsError
from lumivo_ros.mapper.learned import LearnedPlaces
from lumivo_ros.mapper.view import KeyframeView

SENSORS, NO_ADJUSTMENT = "stereo,imu", "mapper.adjust=false"


@pytest.fixture
def learned(weights):
    return "mapper.points=learned", f"frontend.weights={weights}"


def later(change):
    return with_images([p for p in keyframes(SENSORS) if 4e9 < p[0].t_ns < 7.5e9], change)


def by_torchlight(keyframe):
    y, x = np.indices(keyframe.left.shape)
    light = 0.15 + 0.85 * np.exp(-((x - 190) ** 2 + (y - 120) ** 2) / 100**2)
    noise = np.random.default_rng(keyframe.id).normal(0, 5, light.shape)
    return (light * keyframe.left + noise).clip(0, 255).astype(np.uint8)


def test_a_map_of_the_day_serves_in_the_dark_only_with_them(room, learned):
    pairs, load = later(by_torchlight), f"mapper.load={room[0]}"
    assert not run_mapper(SENSORS, pairs, load, NO_ADJUSTMENT).updates[-1].located
    first, second = (run_mapper(SENSORS, pairs, load, *learned) for _ in range(2))
    (keyframe, window), update = pairs[-1], first.updates[-1]
    assert update.located
    live = room[1] @ update.T_map_odom @ window.keyframes["T_odom_body"][-1]
    assert np.linalg.norm((live - truth(keyframe.t_ns))[:3, 3]) < 0.05
    assert (second.final.keyframes[keyframe.id] == first.final.keyframes[keyframe.id]).all()


def test_a_poster_of_the_place_is_not_the_place(room, learned):
    def flattened(window):
        landmarks = window.landmarks.copy()
        landmarks["point"][:, 2] *= 2.0
        return dataclasses.replace(window, landmarks=landmarks)

    pairs = [(keyframe, flattened(window)) for keyframe, window in later(by_torchlight)]
    mapped = run_mapper(SENSORS, pairs, f"mapper.load={room[0]}", NO_ADJUSTMENT, *learned)
    assert not any(update.located for update in mapped.updates)


def test_a_view_that_is_half_alike_joins_nothing(room, learned):
    def half_changed(keyframe):
        middle = int(np.median(keyframe.observations["pixel"][:, 0]))
        return np.hstack((keyframe.left[:, :middle], keyframe.left[::-1, middle:]))

    pairs = later(half_changed)
    mapped = run_mapper(SENSORS, pairs, f"mapper.load={room[0]}", NO_ADJUSTMENT, *learned)
    assert not any(update.located for update in mapped.updates)


def test_black_images_match_nothing(learned):
    places = LearnedPlaces(load_settings(overrides=learned).frontend)
    black = np.zeros((240, 376), np.uint8)
    view = KeyframeView(0, black, np.ones(3), np.ones((1, 4)), True, np.zeros(3))
    assert places.likeliest({3: view}, view) == 3
    assert places.matches(view, view)[0].shape[1] == 2


def test_missing_models_are_named_before_the_first_frame(tmp_path):
    with pytest.raises(SettingsError, match="lumivo weights"):
        run_mapper(SENSORS, [], "mapper.points=learned", f"frontend.weights={tmp_path}")
