import numpy as np
import pytest

from tests.bms_core.support import CELL, make_bms, rest, run, truth


@pytest.mark.parametrize(("rate_c", "error"), [(-0.1, 0.3), (0.1, -0.3)])
def test_it_neither_jumps_nor_moves_against_the_current_when_the_estimate_does(rate_c, error):
    bms = make_bms(step_s=5)
    rest(bms, float(CELL.ocv(0.5)), 20)
    current_a, voltage_v, _ = truth(np.full(600, rate_c), 0.5 + error, step_s=5)
    result = run(bms, current_a, voltage_v)
    assert (np.diff(result["soc"]) * np.sign(error)).max() > 0.005
    assert (result["soc"][-1] - 0.5) * np.sign(error) > 0.15
    changes = np.diff(result["display_soc"])
    assert (changes * rate_c >= 0).all()
    assert np.abs(changes).max() < 0.002


def test_it_reaches_100_and_0():
    current_a, voltage_v, soc = truth(np.r_[np.full(68, 0.5), np.full(709, -0.5)], 0.9, step_s=10)
    assert 0 < soc.min() < soc.max() < 1
    shown = run(make_bms(step_s=10), current_a, voltage_v)["display_soc"]
    assert (shown.max(), shown[-1]) == (1, 0)


def test_it_falls_to_zero_when_the_cell_can_give_no_more_and_stays_there_at_rest():
    bms = make_bms()
    rest(bms, float(CELL.ocv(0.1)), 20)
    run(bms, [-6.0] * 120, [CELL.v_min] * 120, -10.0)
    assert not rest(bms, float(CELL.ocv(0.05)), 300)["display_soc"].any()
