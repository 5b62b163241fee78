"""The faults that only a closed loop shows, on a modelled estimate."""

import pytest

from lumivo_ros.config import Settings
from lumivo_ros.sim.closed_loop.loop import Ending
from lumivo_ros.sim.closed_loop.modelled import modelled_loop
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.faults import parse_fault
from lumivo_ros.vehicle.commands import Fault


@pytest.mark.parametrize(
    ("name", "autopilot", "ending", "fault"),
    [
        ("dead_estimator", True, Ending.FAILSAFE_DESCENT, Fault.ESTIMATE_STALE),
        ("dead_controller", False, Ending.CRASHED, Fault.NONE),
        ("lost_radio", False, Ending.FAILSAFE_LANDING, Fault.LINK_LOST),
    ],
)
def test_each_ends_the_flight_in_its_own_way(name, autopilot, ending, fault):
    plan = Plan("hover", 10.0, autopilot=autopilot, faults=(parse_fault(f"{name}@3"),))
    loop, _ = modelled_loop(plan, Settings())
    assert (loop.run(), loop.controller.fault) == (ending, fault)
