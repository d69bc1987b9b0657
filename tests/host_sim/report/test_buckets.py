import pickle

import numpy as np
import pytest

from host_sim.report.buckets import MOST_BUCKETS, Buckets


def gather(columns, chunk):
    buckets = Buckets()
    for begin in range(0, len(columns["time_s"]), chunk):
        buckets.add({name: values[begin : begin + chunk] for name, values in columns.items()})
    return buckets


@pytest.mark.parametrize("rows", [1, 2, MOST_BUCKETS])
def test_a_short_run_keeps_every_row(rows):
    columns = {"time_s": 1.7e9 + 0.1 * np.arange(rows), "v": np.random.default_rng(1).normal(size=rows)}
    thinned = gather(columns, 500).thinned(MOST_BUCKETS)
    for name, values in columns.items():
        assert np.array_equal(thinned.line(name), values)


def test_a_long_run_keeps_its_peaks_and_faults_in_bounded_memory_however_it_is_cut():
    rows = 500_000
    columns = {"time_s": np.arange(rows) * 63.0, "v": np.zeros(rows), "trips": np.zeros(rows)}
    columns["v"][[123_457, 123_458, 400_001, 7]] = 9, -4, 5, np.nan
    columns["trips"][[300_000, 300_001]] = 4, 1
    buckets = gather(columns, 777)
    assert len(pickle.dumps(buckets)) < 2_000_000
    thinned = buckets.thinned(MOST_BUCKETS)
    time_s, values = thinned.line("time_s"), thinned.line("v")
    assert sorted(values[values != 0]) == [-4, 5, 9]
    assert abs(time_s[values.argmax()] - 123_457 * 63) <= thinned.width_s == 4096
    assert thinned.highs("trips").max() == 5
    assert np.array_equal(gather(columns, rows).thinned(MOST_BUCKETS).line("v"), values)


def test_a_gap_breaks_the_line_and_costs_no_detail():
    time_s = np.r_[np.arange(100.0), 3e7 + np.arange(100.0)]
    line = gather({"time_s": time_s}, 64).thinned(MOST_BUCKETS).line("time_s")
    assert np.array_equal(line, np.insert(time_s, 100, np.nan), equal_nan=True)
