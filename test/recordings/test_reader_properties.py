"""What must hold for any table, and for any damage to any file."""

import random
from decimal import Decimal

import mutations
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lumivo_ros.recordings import tables

SEEDED = settings(derandomize=True, database=None, deadline=None)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("readers")


@pytest.fixture(scope="module")
def samples(folder):
    return mutations.samples(folder)


def test_the_samples_are_sound(samples, caplog):
    for read, path, _ in samples.values():
        read(path)
    assert not caplog.messages


@settings(SEEDED, max_examples=250)
@given(st.integers(0, 2**32))
def test_damage_is_read_or_refused(samples, seed):
    rng = random.Random(seed)
    mutations.try_damaged(rng.choice(list(samples.values())), rng)


@settings(SEEDED, max_examples=80)
@given(
    values=st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 2), min_size=4, max_size=12),
    start_ns=st.integers(0, 2 * 10**18),
    hz=st.integers(20, 2000),
    digits=st.sampled_from([0, 3, 6, 9]),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["ascii", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "time,x,y", "# 1,2,3", "My flight; 2024"]),
    order=st.randoms(use_true_random=False),
)
def test_a_table_reads_back_however_it_is_written(
    folder, values, start_ns, hz, digits, dialect, encoding, newline, title, order
):
    stamps = [start_ns + k * 10**9 // hz for k in range(len(values))]
    rows = [
        (f"{Decimal(t).scaleb(-digits):f}", repr(x), repr(y)) for t, (x, y) in zip(stamps, values)
    ]
    lines = [dialect[0].join(row).replace(".", dialect[1]) for row in rows]
    order.shuffle(lines)
    (folder / "table").write_bytes(newline.join([title, *lines]).encode(encoding))

    def parse(fields):
        return tables.parse_stamp(fields[0]), tables.parse_numbers(fields[1:])

    t_ns, numbers = tables.read_series(folder / "table", parse, step_s=0.004)
    assert t_ns.tolist() == stamps
    assert np.array_equal(numbers, values)
