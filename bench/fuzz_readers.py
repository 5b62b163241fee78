"""Damages samples of every readable format at random. Fails on a traceback or a hang.

Usage: fuzz_readers.py [CASES [FIRST_SEED]]
"""

import logging
import os
import random
import resource
import shutil
import signal
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "test" / "support"))
os.environ["OPENCV_LOG_LEVEL"] = "OFF"

import mutations  # noqa: E402

HANG_CPU_S = 5


class Hang(BaseException):
    """Not an Exception, so that no reader can swallow it."""


def on_timer(*_):
    raise Hang


cases, first = (int(n) for n in (sys.argv[1:] + ["20000", "0"][len(sys.argv) - 1 :]))
logging.disable()
signal.signal(signal.SIGPROF, on_timer)
outcomes, places = Counter(), set()
with tempfile.TemporaryDirectory() as scratch:
    real, folder = ROOT.parent / "shared/data/calibrations", Path(scratch)
    if real.is_dir():
        shutil.copytree(real, folder / "real", copy_function=shutil.copyfile)
    patterns = ("kalibr/*camchain*", "orbslam3", "camera_info", "vins_fusion")
    samples = mutations.samples(
        folder, [p for s in patterns for p in sorted(folder.glob(f"real/{s}"))]
    )
    for seed in range(first, first + cases):
        rng = random.Random(seed)
        name = rng.choice(list(samples))
        signal.setitimer(signal.ITIMER_PROF, HANG_CPU_S)
        try:
            outcomes["read" if mutations.try_damaged(samples[name], rng) else "refused"] += 1
        except (Exception, Hang) as error:
            outcomes["hangs" if isinstance(error, Hang) else "tracebacks"] += 1
            frames = [f for f in traceback.extract_tb(error.__traceback__) if "lumivo_ros" in f[0]]
            if (place := f"{frames[-1].filename}:{frames[-1].lineno}") not in places:
                places.add(place)
                print(f"seed {seed}, {name}: {error!r:.150} at {place}")
    signal.setitimer(signal.ITIMER_PROF, 0)
peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
counts = ", ".join(f"{outcomes[key]} {key}" for key in ("read", "refused", "tracebacks", "hangs"))
print(f"{cases} damaged copies of {len(samples)} samples: {counts}; peak memory {peak_mb} MB")
sys.exit(int(bool(places)))
