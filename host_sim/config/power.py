"""The constants of the power limits and of the energy forecast."""

import math
from typing import TYPE_CHECKING

import numpy as np

from bms_core.jobs import slots
from bms_core.slots import FIRST_LAG, ONE, SOC_ZERO, ZERO
from host_sim.cell import Cell
from host_sim.config.model import time_constants
from host_sim.config.power_jobs import optional_jobs
from host_sim.config.power_settings import PowerSettings
from host_sim.config.scales import COUNTS, MOST_C, ONE_C, VOLT, Config, fixed, lag_gain
from host_sim.errors import BmsError

if TYPE_CHECKING:
    from host_sim.config.settings import Settings

__all__ = ["PowerSettings", "power_tables"]

LONG_HORIZONS_S = (10, 30)
_SIDES = {"charge": slots.CHARGE_REASON, "discharge": slots.DISCHARGE_REASON}
_SIGNED = 1 << 16  # as in bms_core/outputs.py
_INSIDE_K = 1.0  # of a temperature window, where the current reaches zero
_SAMPLE_S = 2.0
_FIRST_LOAD_C = 0.2  # assumed until a discharge has been seen
# In a sphere, this share of the surface's lead builds up about this much faster than the whole.
_QUICK_SHARE = 0.25
_QUICK_SPEED = 13.0


def power_tables(cell: Cell, settings: "Settings") -> Config:
    """`jobs` names the modules that `Bms.idle` runs, and `power_outputs` gives a name, scale and slot for each."""
    watts = cell.capacity_ah / ONE_C * settings.cells
    outputs: list[tuple[str, float, int]] = []
    for side, slot in _SIDES.items():
        outputs.append((f"{side}_reason", 1, slot))
        for index, seconds in enumerate(LONG_HORIZONS_S):
            outputs.append((f"{side}_limit_{seconds}s_w", watts, slot + 1 + 2 * index))
            outputs.append((f"{side}_reason_{seconds}s", 1, slot + 2 + 2 * index))
    outputs += [
        ("energy_wh", cell.capacity_ah * settings.cells / COUNTS, slots.ENERGY),
        ("time_to_empty_s", 1, slots.TO_EMPTY + _SIGNED),
        ("time_to_full_s", 1, slots.TO_FULL + _SIGNED),
    ]
    jobs = optional_jobs(cell, settings)
    return {
        "limits": {side: _limit_words(cell, settings, side) for side in _SIDES},
        "forecast": _forecast_table(cell, settings),
        **{job.name: job.table for job in jobs},
        "jobs": ("bms_core.jobs.forecast", *(f"bms_core.jobs.{job.name}" for job in jobs)),
        "power_outputs": (*outputs, *(output for job in jobs for output in job.outputs)),
    }


def _horizon_s(settings: "Settings") -> float:
    """A limit stands until the load has heard of the next one. Twice that leaves room for the model's error."""
    return max(settings.power.horizon_s, 2 * (settings.step_s + settings.power.load_delay_s))


def _rate(cell: Cell, current_a: float) -> int:
    return min(math.floor(current_a / cell.capacity_ah * ONE_C), MOST_C * ONE_C - 1)


def _limit_words(cell: Cell, settings: "Settings", side: str) -> tuple[int, ...]:
    """`Limit.own`, from STRETCH to the slopes."""
    power, horizon_s, charging = settings.power, _horizon_s(settings), side == "charge"
    rated = _rate(cell, cell.max_charge_a if charging else cell.max_discharge_a)
    cold_c, hot_c = (getattr(settings, f"{side}_{end}_c") for end in ("min", "max"))
    # The taper is wide enough that one horizon's heat cannot carry a cell across it.
    ohm = float(cell.lookup(cell.r0_ohm + cell.transfer_ohm + cell.rc_ohm.sum(axis=0), hot_c, 0.5))
    drop_v = min(ohm * cell.capacity_ah * rated / ONE_C, cell.v_max - cell.v_min)
    heating_k = drop_v * rated / ONE_C * horizon_s / power.heat_capacity_j_per_k_ah
    soc = power.soc_max if charging else power.soc_min
    return (
        1024,
        rated,
        ZERO + round(1000 * (hot_c - _INSIDE_K)),
        round(1000 * max(power.taper_k, heating_k)),
        fixed(soc, 24),
        max(16, fixed(rated / ONE_C * horizon_s / 3600, 24)) if 0 < soc < 1 else 0,
        ZERO + round(1000 * (cold_c + _INSIDE_K)),
        round(1000 * power.taper_k),
        round((cell.v_max if charging else cell.v_min) * VOLT),
        round(power.guard_v * VOLT),
        _knee(cell),
        *lag_gain(settings.step_s, power.filter_s),
        int(charging),
        _SIDES[side],
        4096,
        0,
        *(_gain(horizon_s, tau_s) for tau_s in time_constants(cell)),
    )


def _knee(cell: Cell) -> int:
    return min(round(cell.transfer_c * ONE_C), 32767)


def _gain(seconds: float, tau_s: float) -> int:
    return fixed(-math.expm1(-seconds / tau_s), 12)


def _forecast_table(cell: Cell, settings: "Settings") -> Config:
    power = settings.power
    taus_s = (*time_constants(cell), cell.surface_tau_s)
    horizons_s = np.maximum.accumulate([0, _horizon_s(settings), *LONG_HORIZONS_S])
    spans_s = np.diff(horizons_s, prepend=0)
    # A node's heating uses the drop of the node before, so the second makes up for the first.
    heated_s = (0, 0, horizons_s[2], spans_s[3])
    quick = int(np.argmin(np.abs(np.log(np.array(taus_s[:-1]) * _QUICK_SPEED / cell.surface_tau_s))))
    probe = [fixed(_QUICK_SHARE, 12), 0, FIRST_LAG + quick, _knee(cell), fixed(cell.hysteresis_soc, 24)]
    for span_s, heat_s in zip(spans_s, heated_s, strict=True):
        probe += [*(_gain(span_s, tau_s) for tau_s in taus_s), fixed(span_s / 3600, 24)]
        probe += [fixed(2.048 * heat_s / power.heat_capacity_j_per_k_ah, 10), _gain(heat_s, power.cooling_s)]
    stride = settings.steps(min(_SAMPLE_S, power.refresh_s))
    sample_s = stride * settings.step_s
    return {
        "probe": tuple(probe),
        "spans_ms": tuple(round(1000 * span_s) for span_s in spans_s),
        "taus": tuple(round(1000 * tau_s) for tau_s in taus_s),
        "per_hour": (0, *(round(16 * 3600 / seconds) for seconds in horizons_s[1:])),
        "pace": (stride, round(power.refresh_s / sample_s * ONE_C * 9 / 8)),
        "energy": _energy_table(cell, power, sample_s),
    }


def _energy_table(cell: Cell, power: PowerSettings, sample_s: float) -> Config:
    mean_c = _FIRST_LOAD_C if power.load_mean_a is None else power.load_mean_a / cell.capacity_ah
    variance = (power.load_std_a / cell.capacity_ah) ** 2
    if mean_c < 1 / ONE_C or mean_c**2 + variance >= MOST_C**2:
        raise BmsError(
            f"power.load_mean_a and power.load_std_a must make a load between {cell.capacity_ah / ONE_C:.3g} and "
            f"{MOST_C * cell.capacity_ah:g} A RMS for this pack"
        )
    lagged = power.load_correlation_s / (power.load_correlation_s + time_constants(cell)[0])
    samples = max(1, round(60 / sample_s))
    return {
        "given": power.load_mean_a is not None,
        "load": (fixed(mean_c, 12), fixed(mean_c**2 + variance, 16), fixed(mean_c**2 + lagged * variance, 16), 0),
        "samples": samples,
        "block_s": round(samples * sample_s),
        "rated": _rate(cell, cell.max_discharge_a),
        "ends": (
            (SOC_ZERO + round(power.soc_min * ONE), round(cell.v_min * VOLT)),
            (SOC_ZERO + round(power.soc_max * ONE), round((cell.v_max - power.guard_v) * VOLT)),
        ),
        "hysteresis": fixed(cell.hysteresis_soc, 11),
        "heat_capacity": round(power.heat_capacity_j_per_k_ah * VOLT / 1000 * 1024),
        "cooling_s": round(power.cooling_s),
        "reference": ZERO + round(1000 * (200 if power.cooled_to_c is None else power.cooled_to_c)),
    }
