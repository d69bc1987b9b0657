import math

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from host_sim.cell import load_cell, predict_voltage


def test_the_vectorised_model_matches_its_equations_row_by_row():
    cell, rng = load_cell("panasonic-18650pf"), np.random.default_rng(1)
    interval_s = np.r_[0, rng.uniform(0.1, 30, 299)]
    c_rate, degrees = rng.uniform(-2, 1, 300), np.linspace(-40, 70, 300)
    soc = 0.9 + np.cumsum(c_rate * interval_s) / 3600
    taus_s, lags, hysteresis, expected_v = np.array([*cell.tau_s, cell.surface_tau_s]), np.zeros(4), 1.0, []
    tables = np.stack([cell.hysteresis_v, cell.r0_ohm, cell.transfer_ohm, *cell.rc_ohm], axis=-1)
    lookup = RegularGridInterpolator((cell.temperature_c, cell.soc), tables)
    for dt, c, t, z in zip(interval_s, c_rate, degrees, soc, strict=True):
        lags += (1 - np.exp(-dt / taus_s)) * (c - lags)
        hysteresis = min(1, max(-1, hysteresis + 2 * c * dt / 3600 / cell.hysteresis_soc))
        surface = z + np.interp(t, cell.temperature_c, cell.surface_soc_per_c) * lags[3]
        gap_v, *ohms = lookup([np.clip(t, -30, 60), np.clip(surface, 0, 1)])[0]
        drop_v = cell.capacity_ah * np.dot(ohms, [c, c / (1 + math.fabs(c) / cell.transfer_c), *lags[:3]])
        expected_v.append(np.interp(surface, cell.ocv_soc, cell.ocv_v) + gap_v * hysteresis + drop_v)
    voltage_v = predict_voltage(cell, np.cumsum(interval_s), c_rate * cell.capacity_ah, soc, degrees)
    assert voltage_v == pytest.approx(expected_v, abs=1e-9)


def test_the_ocv_goes_straight_on_beyond_its_table():
    cell = load_cell("a123-lfp")
    step = cell.ocv_soc[-1] - cell.ocv_soc[-2]
    assert cell.ocv(cell.ocv_soc[-1] + step) == pytest.approx(2 * cell.ocv_v[-1] - cell.ocv_v[-2])
