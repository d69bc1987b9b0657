from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from bms_core.slots import GROWTH, RATE, RESISTANCES, ZERO
from host_sim.config.power import PowerSettings
from tests.bms_core.support import CELL, make_bms, rest, row, run, truth


def end_voltage(bms, cell, voltage_v, rate_c):
    """Paper 4's prediction in float64, from the core's own states."""
    ohms = np.array(bms.bus[row(cell) + RESISTANCES :][:5]) / 62500 * bms.bus[row(cell) + GROWTH] / 2**20
    now = (np.array(bms.bus[RATE : RATE + 5]) - ZERO) / 4096
    lags = now[2:] - np.expm1(-2 / np.array(CELL.tau_s)) * (rate_c - now[2:])
    return voltage_v + ohms @ (np.r_[rate_c, rate_c / (1 + abs(rate_c) / CELL.transfer_c), lags] - now)


@pytest.mark.parametrize(("name", "sign", "bound_v"), [("charge", 1, CELL.v_max), ("discharge", -1, CELL.v_min)])
@pytest.mark.parametrize("load_c", [-1.0, 0.0, 0.7])
def test_the_limits_match_a_numerical_solution(name, sign, bound_v, load_c):
    bms = make_bms(cells=2, power=PowerSettings(filter_s=0))
    current_a, low_v, _ = truth(np.full(60, load_c), 0.45)
    voltages = np.column_stack([low_v, truth(np.full(60, load_c), 0.7)[1]])
    result = run(bms, current_a, voltages)
    rate_c = min(
        brentq(lambda c, cell=cell: end_voltage(bms, cell, voltages[-1, cell], sign * c) - bound_v, 0, 30)
        for cell in range(2)
    )
    pack_v = sum(end_voltage(bms, cell, voltages[-1, cell], sign * rate_c) for cell in range(2))
    assert result[f"{name}_limit_a"][-1] == pytest.approx(rate_c * CELL.capacity_ah, rel=0.003)
    assert result[f"{name}_limit_w"][-1] == pytest.approx(rate_c * CELL.capacity_ah * pack_v, rel=0.003)


def test_the_rated_current_caps_the_limit_and_the_filter_has_its_time_constant():
    bms = make_bms(replace(CELL, max_discharge_a=3.0), step_s=0.1)
    result = rest(bms, 3.8, 400)
    limit_a = result["discharge_limit_a"][result["valid"] > 0]
    assert limit_a == pytest.approx(3.0 * -np.expm1(-0.1 * np.arange(1, len(limit_a) + 1) / 3), abs=0.003)
    assert limit_a.max() <= 3.0


def test_a_cell_beyond_its_voltage_limit_gets_no_current_that_way():
    assert rest(make_bms(), 4.25, 30)["charge_limit_w"].max() == 0
    assert rest(make_bms(), 2.7, 30)["discharge_limit_w"].max() == 0


def test_no_limit_is_published_before_the_soc_is_known():
    result = rest(make_bms(), 3.8, 15)
    assert not result["valid"][0]
    assert result["valid"][-1]
    assert not result["discharge_limit_w"][result["valid"] == 0].any()
