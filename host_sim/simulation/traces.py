"""Current, power and speed over time, and how speed becomes power."""

import math
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from host_sim.errors import BmsError
from host_sim.logs.log import Floats
from host_sim.logs.table import read_table

# A compact electric car. Its pack is scaled to the simulated one by energy.
_MASS_KG = 1600.0
_DRAG_N_PER_MPS2 = 0.5 * 1.2 * 0.65
_ROLLING_N = 0.01 * 9.81 * _MASS_KG
_DRIVE_EFFICIENCY = 0.88
_REGENERATION_EFFICIENCY = 0.65
_AUXILIARY_W = 400.0
_CAR_PACK_WH = 30_000.0

_SPEEDS_TO_MPS = {"speed_mps": 1.0, "speed_kmh": 1 / 3.6, "speed_mph": 0.44704}
_COLUMNS = ("current_a", "power_w", *_SPEEDS_TO_MPS)
_BLOCK_STEPS = 1024


class Trace(NamedTuple):
    """`values[k]` holds from `time_s[k]` to `time_s[k + 1]`, and time starts at 0.

    The unit is "A", "W", or "W/Wh": watts for each watt-hour of the pack.
    """

    time_s: Floats
    values: Floats
    unit: str

    def repeated(self, step_s: float) -> Iterator[float]:
        """The mean over each step, with the trace played again and again."""
        areas = np.append(0.0, np.cumsum(self.values * np.diff(self.time_s)))
        for first in count(0, _BLOCK_STEPS):
            laps, within_s = np.divmod(np.arange(first, first + _BLOCK_STEPS + 1) * step_s, self.time_s[-1])
            steps = np.diff(laps) * areas[-1] + np.diff(np.interp(within_s, self.time_s, areas))
            yield from (steps / step_s).tolist()

    def once(self, step_s: float) -> Iterator[float]:
        return islice(self.repeated(step_s), math.ceil(self.time_s[-1] / step_s))


def drive(time_s: Floats, speed_mps: Floats) -> Trace:
    """The battery power of a car that follows the speeds on a level road."""
    mean_mps = (speed_mps[1:] + speed_mps[:-1]) / 2
    force_n = _MASS_KG * np.diff(speed_mps) / np.diff(time_s) + _DRAG_N_PER_MPS2 * mean_mps**2 + _ROLLING_N
    wheel_w = force_n * mean_mps
    battery_w = -wheel_w * np.where(wheel_w > 0, 1 / _DRIVE_EFFICIENCY, _REGENERATION_EFFICIENCY) - _AUXILIARY_W
    return Trace(time_s, battery_w / _CAR_PACK_WH, "W/Wh")


def read_trace(path: Path) -> Trace:
    """Read `time_s` and the first there is of current, power and speed."""
    expected = f"the columns time_s and one of {', '.join(_COLUMNS)}"
    columns = read_table(path, "|".join(["time_s", *_COLUMNS]), expected)
    name = next((name for name in _COLUMNS if name in columns), None)
    if name is None:
        raise BmsError(f"{path}: a trace needs {expected}")
    time_s = columns["time_s"] - columns["time_s"][0]
    if (stalls := np.flatnonzero(np.diff(time_s) <= 0)).size:
        raise BmsError(f"{path}: time_s must rise, but does not after {columns['time_s'][stalls[0]]:.15g}")
    if time_s[-1] < 1:
        raise BmsError(f"{path}: a trace must last at least one second")
    if name not in _SPEEDS_TO_MPS:
        return Trace(time_s, columns[name][1:], "A" if name == "current_a" else "W")
    if not 0 <= columns[name].min() <= columns[name].max() <= 100 / _SPEEDS_TO_MPS[name]:
        raise BmsError(f"{path}: {name} must be from 0 to {100 / _SPEEDS_TO_MPS[name]:.0f}; check its unit")
    return drive(time_s, columns[name] * _SPEEDS_TO_MPS[name])
