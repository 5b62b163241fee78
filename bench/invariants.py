"""Drawn faults, commands and actions of the pilot under the model autopilots. No rendering."""

import logging
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test" / "support"))

from random_flights import RandomFlight

FLIGHTS = 200


def main() -> int:
    logging.disable(logging.WARNING)
    broken = 0
    for seed in range(FLIGHTS):
        try:
            RandomFlight(seed).run()
        except AssertionError as error:
            broken += 1
            print(f"seed {seed}: {error}", flush=True)
    print(f"the invariants held in {FLIGHTS - broken} of {FLIGHTS} flights")
    return int(broken > 0)


if __name__ == "__main__":
    sys.exit(main())
