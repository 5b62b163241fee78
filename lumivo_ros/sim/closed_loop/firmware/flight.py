"""A flight under firmware, from the start of its process to the figures."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from lumivo_ros.config import Settings
from lumivo_ros.geometry.rig import Rig
from lumivo_ros.sim.closed_loop.firmware.builds import FirmwareBuild
from lumivo_ros.sim.closed_loop.firmware.loop import FirmwareLoop
from lumivo_ros.sim.closed_loop.firmware.parameters import as_x_frame
from lumivo_ros.sim.closed_loop.firmware.scripted_pilot import Script
from lumivo_ros.sim.closed_loop.modelled import ModelledEstimator
from lumivo_ros.sim.closed_loop.onboard import Flown, PipelineEstimator, flown
from lumivo_ros.sim.closed_loop.plan import Plan
from lumivo_ros.sim.closed_loop.world import World


@contextmanager
def firmware_loop(
    build: FirmwareBuild,
    plan: Plan,
    rig: Rig,
    settings: Settings,
    script: Script | None = None,
    render: bool = True,
    console: Path | None = None,
) -> Iterator[FirmwareLoop]:
    """Without `render` the estimate is modelled. `console` gets what the firmware printed."""
    vehicle = as_x_frame(settings.control.vehicle)
    control = settings.control.model_copy(update={"vehicle": vehicle})
    settings, rig = settings.model_copy(update={"control": control}), settings.rig_in_use(rig)
    world = World(plan, rig, settings, render)
    estimator = PipelineEstimator(rig, settings) if render else ModelledEstimator(world, plan.seed)
    with build.kind(build.program, vehicle, settings.link.system_id, plan.seed) as firmware:
        try:
            yield FirmwareLoop(plan, rig, settings, world, estimator, firmware, script or Script())
        finally:
            if console:
                console.write_text(firmware.process.output())


def fly_firmware(
    build: FirmwareBuild,
    plan: Plan,
    rig: Rig,
    settings: Settings,
    go_on: Callable[[float], bool] = lambda seconds: True,
    console: Path | None = None,
) -> Flown:
    with firmware_loop(build, plan, rig, settings, console=console) as loop:
        ending = loop.run(go_on)
    assert isinstance(loop.estimator, PipelineEstimator)
    flight = flown(plan, ending, loop.controller.fault, loop.log, loop.world, loop.estimator)
    return replace(flight, timeline=tuple(loop.timeline.entries), firmware=loop.firmware_version)
