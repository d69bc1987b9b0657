"""The constants of the power limits."""

import math

from host_sim.cell import Cell
from host_sim.config.model import time_constants
from host_sim.config.scales import MOST_C, ONE_C, VOLT, Config, fixed, lag_gain
from host_sim.config.settings import Settings


def limits_table(cell: Cell, settings: Settings) -> Config:
    def side(voltage_v: float, rated_a: float) -> Config:
        rated = min(math.floor(rated_a / cell.capacity_ah * ONE_C), MOST_C * ONE_C - 1)
        return {"voltage": round(voltage_v * VOLT), "rated": rated}

    # A limit stands until the next step, so the horizon is never shorter than that.
    horizon_s = max(settings.limit_horizon_s, settings.step_s)
    return {
        "charge": side(cell.v_max, cell.max_charge_a),
        "discharge": side(cell.v_min, cell.max_discharge_a),
        "slopes": (4096, 0, *(fixed(-math.expm1(-horizon_s / tau), 12) for tau in time_constants(cell))),
        "gain": lag_gain(settings.step_s, settings.limit_filter_s),
    }
