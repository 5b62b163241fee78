"""`lumivo compile`."""

import time

import click

from lumivo_ros.cli.options import chosen_settings, settings_options


@click.command()
@settings_options
@click.option("--simulator", is_flag=True, help="Compile the simulator's renderer too.")
def compile(preset: str, config: str | None, overrides: tuple[str, ...], simulator: bool) -> None:
    """Compile the kernels now, so that a flight does not wait for them.

    Run it after each install or upgrade, on the computer that flies and as the user who will.
    """
    settings = chosen_settings(preset, config, overrides)
    start = time.monotonic()

    from lumivo_ros.pipeline.compiling import announce_compiling
    from lumivo_ros.pipeline.runner import compile_kernels

    # Stages that are off by default, so that turning one on in the field costs no wait.
    extras = ("frontend.lines=true", "tracker.photometric=online")
    with announce_compiling() as notice:
        compile_kernels(settings)
        compile_kernels(chosen_settings(preset, None, extras))
        if simulator:
            from lumivo_ros.sim.flight import Flight

            list(Flight(seconds=0.05))
    done = "compiled the kernels" if notice.told else "the kernels were compiled already; loaded"
    click.echo(f"{done} in {time.monotonic() - start:.0f} s")
