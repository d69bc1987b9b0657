"""The constants of the power limits."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from host_sim.cell import Cell
from host_sim.config.model import time_constants
from host_sim.config.ranges import check_ranges, choice, ranged
from host_sim.config.scales import MOST_C, ONE_C, VOLT, Config, fixed, lag_gain

if TYPE_CHECKING:
    from host_sim.config.settings import Settings


@dataclass(frozen=True, kw_only=True)
class PowerSettings:
    horizon_s: float = ranged(2.0, 0.1, 60, "The horizon of the limits; at least a step")
    filter_s: float = ranged(3.0, 0, 60, "The time constant of their low-pass filter")
    capacity: str = choice("particles", ("particles",), "How the capacity is learnt")

    def __post_init__(self) -> None:
        check_ranges(self)


def power_tables(cell: Cell, settings: "Settings") -> Config:
    """`jobs` names the modules that `Bms.idle` runs, and `power_outputs` gives a name, scale and slot for each."""
    return {"limits": _limits_table(cell, settings), "jobs": (), "power_outputs": ()}


def _limits_table(cell: Cell, settings: "Settings") -> Config:
    def side(voltage_v: float, rated_a: float) -> Config:
        rated = min(math.floor(rated_a / cell.capacity_ah * ONE_C), MOST_C * ONE_C - 1)
        return {"voltage": round(voltage_v * VOLT), "rated": rated}

    # A limit stands until the next step, so the horizon is never shorter than that.
    horizon_s = max(settings.power.horizon_s, settings.step_s)
    return {
        "charge": side(cell.v_max, cell.max_charge_a),
        "discharge": side(cell.v_min, cell.max_discharge_a),
        "slopes": (4096, 0, *(fixed(-math.expm1(-horizon_s / tau), 12) for tau in time_constants(cell))),
        "gain": lag_gain(settings.step_s, settings.power.filter_s),
    }
