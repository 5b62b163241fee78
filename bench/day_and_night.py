"""A map saved by day, used later with and without learned points. It needs $LUMIVO_WEIGHTS.

usage: day_and_night.py [SEED]...
"""

import sys

from lumivo_ros.cli.threads import limit_library_threads

if __name__ == "__main__":
    limit_library_threads()
    from lumivo_ros.evaluation import tables
    from lumivo_ros.evaluation.day_and_night import compare_learned_points

    figures = ("Located after (s)", "Error (m)", "Error once located (m)", "ms a frame")
    print("Corners / learned points:", *tables.header(("Seed", "Light"), figures), sep="\n")
    for trial in compare_learned_points([int(seed) for seed in sys.argv[1:]] or range(8, 16)):
        names = ("located_s", "error_m", "located_error_m", "cpu_ms_per_frame")
        uses = trial.corners, trial.learned
        cells = (" / ".join(f"{getattr(use, name):.3f}" for use in uses) for name in names)
        print(tables.row(str(trial.seed), trial.light, *cells))
