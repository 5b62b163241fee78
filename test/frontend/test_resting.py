"""The frontend rests while the IMU predicts the motion, and only then."""

from flights import during, fly, render, under_way


def share_matched(run):
    return sum(step.prior is not None for step in run.steps) / len(run.steps)


def flight():
    return render(under_way("eight"), 6.0)


def test_it_rests_beside_a_sound_imu_at_no_cost_in_accuracy():
    resting, awake = fly(flight()), fly(flight(), "frontend.rests=false")
    assert share_matched(resting.between(2.0)) == 0 and share_matched(awake) == 1
    assert resting.errors.ate_m() < 1.2 * awake.errors.ate_m()


def test_it_wakes_at_once_when_the_imu_falls_silent():
    run = fly(flight(), change=during(3.0, 4.0, lambda shot: shot._replace(imu=shot.imu[:0])))
    assert all(step.prior.T_previous_current is not None for step in run.between(3.1, 3.8).steps)
    assert share_matched(run.between(5.5)) == 0


def test_it_never_rests_without_an_imu():
    assert share_matched(fly(flight(), "sync.use_imu=false").between(0, 2)) == 1
