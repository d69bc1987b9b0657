"""Ten simulated years of a home battery: seasons, ageing to 75 %, a drifting sensor and a thousand power cuts.

python -m tools.endurance [--cell NAME ...] [--years N] [--seed S]
"""

import argparse
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from host_sim.cell import Cell, load_cell
from host_sim.config import Settings
from host_sim.results import Columns
from host_sim.signals import Signals
from host_sim.simulation import Pack, Scenario, Simulation, Weather
from host_sim.simulation.load import Demand, Situation
from host_sim.simulation.profiles import pv
from host_sim.simulation.scenario import YEAR_S, typical_current_sensor
from host_sim.targets import Core, fastest_target, open_core
from host_sim.targets.core import Rows

STEP_S = 60
YEAR_STEPS = round(YEAR_S / STEP_S)
_CUTS_A_YEAR = 100
_LONGEST_CUT_STEPS = 24 * 60
_MOST_SOC_ERROR = {"lfp": 3.0}
_USUAL_SOC_ERROR, _MOST_SOH_ERROR = 1.5, 2.0


def power_cuts(years: int, seed: int) -> NDArray[np.bool_]:
    """Whether the power is off in each step. Cuts last from a step to a day, evenly in the logarithm."""
    rng = np.random.default_rng(seed)
    off = np.zeros(years * YEAR_STEPS + 2, bool)
    for _ in range(years * _CUTS_A_YEAR):
        while True:
            start, length = int(rng.integers(10, len(off) - 10)), round(_LONGEST_CUT_STEPS ** rng.random())
            if not off[start - 3 : start + length + 3].any():
                break
        off[start : start + length] = True
    return off


class CutCore:
    """Loses the step before each cut, and wakes from its saved state without knowing how long it was off."""

    def __init__(self, core: Core, off: NDArray[np.bool_], outputs: int) -> None:
        self._core, self._outputs, self._at = core, outputs, 0
        self.lost = off | np.roll(off, -1)

    def run(self, inputs: Rows) -> Rows:
        lost = self.lost[self._at : self._at + len(inputs)]
        outputs = np.zeros((len(inputs), self._outputs), np.int32)
        for part in np.split(np.arange(len(inputs)), np.flatnonzero(np.diff(lost)) + 1):
            if not lost[part[0]]:
                if self._at + part[0] and self.lost[self._at + part[0] - 1]:
                    self._core.restore(self._core.save())
                outputs[part] = self._core.run(inputs[part])
        self._at += len(inputs)
        return outputs


def simulation(cell: Cell, off: NDArray[np.bool_], years: int, seed: int) -> Simulation:
    def profile(situation: Situation) -> Iterator[Demand]:
        for demand, is_off in zip(pv(situation), off[1:], strict=False):
            yield Demand(0.0) if is_off else demand

    scenario = Scenario(
        profile=profile,
        hours=(years * YEAR_STEPS - 1) * STEP_S / 3600,
        pack=Pack(soc=0.5, fade_per_cycle=0, fade_per_year=0.025),
        ambient_c=Weather(18, daily_amplitude_c=4, yearly_amplitude_c=10),
        current_sensor=replace(typical_current_sensor(cell.capacity_ah), drift_per_year=0.001 * cell.capacity_ah),
        obey_limits=False,
        seed=seed,
    )
    return Simulation(cell, scenario, Settings(step_s=STEP_S, seed=seed))


def score(chunks: Iterable[Columns], lost: NDArray[np.bool_], years: int) -> NDArray[np.float64]:
    """For each year: the mean SOC error, the mean SOH error, the worst SOC error and the share within two sigma."""
    sums, worst, counts = np.zeros((3, years)), np.zeros(years), np.zeros(years)
    for chunk in chunks:
        steps = np.rint(chunk["time_s"] / STEP_S).astype(int)
        on = ~lost[steps] & (steps >= 10)
        year = steps[on] // YEAR_STEPS
        soc_error, soh_error = (np.abs(chunk[name] - chunk[f"{name}_ref"])[on] for name in ("soc", "soh"))
        for total, values in zip(sums, (soc_error, soh_error, soc_error <= 2 * chunk["soc_sigma"][on]), strict=True):
            total += np.bincount(year, values, years)
        counts += np.bincount(year, minlength=years)
        np.maximum.at(worst, year, soc_error)
    means = sums / counts
    return 100 * np.array([means[0], means[1], worst, means[2]])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cell", nargs="+", default=["samsung-inr18650-20r", "a123-lfp"])
    parser.add_argument("--years", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    print("| Cell | Year | " + " | ".join(map(str, range(1, args.years + 1))) + " |")
    print("|---" * (args.years + 2) + "|")
    held = True
    for cell in map(load_cell, args.cell):
        off = power_cuts(args.years, args.seed)
        job = simulation(cell, off, args.years, args.seed)
        with open_core(fastest_target(), job.config) as core:
            cut = CutCore(core, off, len(Signals(job.config).names))
            figures = score(job.run(cut), cut.lost, args.years)  # type: ignore[arg-type]
        labels = ("Mean SOC error", "Mean SOH error", "Worst SOC error", "Within two sigma, %")
        for label, values, digits in zip(labels, figures, (2, 2, 1, 0), strict=True):
            print(f"| `{cell.name}` | {label} | " + " | ".join(f"{value:.{digits}f}" for value in values) + " |")
        most_soc_error = _MOST_SOC_ERROR.get(cell.chemistry, _USUAL_SOC_ERROR)
        held = held and figures[0].max() < most_soc_error and figures[1].max() < _MOST_SOH_ERROR
    print("\nThe targets hold." if held else "\nA target is missed.")
    return int(not held)


if __name__ == "__main__":
    sys.exit(main())
