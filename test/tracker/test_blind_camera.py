"""One camera of a stereo rig fails for long, and the other goes on."""

import numpy as np
import pytest
from flights import fly, render, under_way
from packets import play

from lumivo_ros.messages import Status
from lumivo_ros.recordings import open_recording


def covered(side, start_s, end_s):
    """As under a lens cap at full gain: a faint glow and much noise."""
    rng = np.random.default_rng(0)

    def change(shot):
        if not start_s <= shot.t_ns / 1e9 < end_s:
            return shot
        height, width = shot.left.shape
        image = np.linspace(10, 30, width) + rng.normal(0, 4, (height, width))
        return shot._replace(**{side: image.clip(0, 255).astype(np.uint8)})

    return change


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("setting", ["sync.use_imu=true", "sync.use_imu=false"])
def test_the_other_camera_carries_the_pose(cruise, side, setting):
    run = fly(cruise, setting, change=covered(side, 1.0, 5.0))
    assert set(run.between(1.1).statuses) == {Status.TRACKING}
    assert run.states[-1].resets == 0
    assert run.errors.ate_m() < 0.02
    assert all(step.tracked.left_blind == (side == "left") for step in run.between(1.1, 5).steps)
    assert not any(step.tracked.left_blind for step in run.between(5.0).steps)
    assert len(run.steps[-1].tracked.pixels) > 50


def test_the_optional_stages_bear_a_blind_left_camera():
    rendered = render(under_way("eight"), 4.0, sensors="stereo,imu,thermal")
    extras = "mapper.enabled=true", "frontend.lines=true", "tracker.photometric=online"
    run = fly(rendered, *extras, change=covered("left", 1.0, 3.0))
    assert set(run.between(1.1).statuses) == {Status.TRACKING}
    assert run.errors.ate_m() < 0.02


def test_darkness_is_no_blind_camera():
    run = fly(render(under_way("eight"), 2.0, ((1.0, 1.5),)))
    assert Status.PREDICTED in run.statuses
    assert not any(step.tracked.left_blind for step in run.steps)


def test_right_images_make_the_frames_while_the_left_camera_is_silent(flight_folder, tmp_path):
    (tmp_path / "mav0" / "cam0").mkdir(parents=True)
    for path in [*flight_folder.glob("mav0/*"), *flight_folder.glob("mav0/cam0/*")]:
        if not (link := tmp_path / path.relative_to(flight_folder)).exists():
            link.symlink_to(path)
    index = tmp_path / "mav0" / "cam0" / "data.csv"
    head, *lines = index.read_text().splitlines(keepends=True)
    index.unlink()
    index.write_text("".join([head, *lines[:20], *lines[60:]]))
    recording = open_recording(tmp_path)
    packets = list(play(recording, recording.rig(), 5.0))
    stamps = [int(line.split(",")[0]) for line in lines]
    assert [packet.t_ns for packet in packets] == stamps[:20] + stamps[24:]
    assert all(packet.right.any() and not packet.left.any() for packet in packets[20:56])
    assert all(packet.right.any() and packet.left.any() for packet in packets[56:])
