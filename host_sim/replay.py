"""Running the core on a recorded log."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from host_sim.cell import Cell, load_cell
from host_sim.config import Settings, compile_config
from host_sim.errors import BmsError
from host_sim.logs import Log, read_log
from host_sim.logs.resample import Resampler, apparent_resistance_ohm
from host_sim.results import Columns, Result, join_columns, reading_columns
from host_sim.signals import Signals
from host_sim.summary import describe_duration
from host_sim.targets import Core, open_core

_ASSUMED_TEMPERATURE_C = 25.0
_VOLTAGE_MARGIN = 1.25
_MOST_STEPS = 1_000_000_000
# One row that moves this share of the capacity is more likely a pause in the logging than a true mean.
_DOUBTFUL_ROW_SOC = 0.25
_DOUBTFUL_OVER_RATED_CURRENT = 3
_CLEAR_CURRENT_EDGE_C = 0.1


class Replay:
    """A log made ready for the core. The log decides the number of cells, whatever `settings` says."""

    def __init__(self, log: Log, cell: Cell, settings: Settings, gap_s: float | None = None) -> None:
        _check_voltage(log, cell)
        self._settings = replace(settings, cells=log.series_v.shape[1])
        self.config = compile_config(cell, self._settings)
        step_s = round(settings.step_s, 3)
        if gap_s is not None and gap_s < 2 * step_s:
            raise BmsError(f"a gap must be at least two steps long: set --gap-s to {2 * step_s:g} or more")
        self._resampler = Resampler(log, step_s, gap_s)
        self.steps = len(self._resampler)
        if self.steps > _MOST_STEPS:
            raise BmsError(f"{log.name} needs {self.steps:.2g} steps, over the limit of 1e+09; raise --step-s")
        self.notes = (*log.notes, *_notes(log, cell, gap_s))

    def run(self, core: Core) -> Iterator[Columns]:
        """Step `core`, which was opened with `config`, through the log. Gives the result a chunk at a time."""
        signals = Signals(self.config)
        for steps in self._resampler:
            temperature_c = steps.temperature_c
            if temperature_c is None:
                temperature_c = np.full(len(steps.time_s), _ASSUMED_TEMPERATURE_C)
            thermometers_c = np.repeat(temperature_c[:, None], self._settings.thermometers, axis=1)
            outputs = core.run(signals.encode(steps.current_a, steps.cell_v, thermometers_c, steps.slept_s))
            given = reading_columns(steps.current_a, steps.cell_v, temperature_c)
            if steps.soc_ref is not None:
                given["soc_ref"] = steps.soc_ref
            yield join_columns(steps.time_s, signals.decode(outputs), given)


def replay(
    log: Log | str | Path,
    cell: Cell | str | Path,
    settings: Settings | None = None,
    *,
    target: str = "cpython",
    gap_s: float | None = None,
) -> Result:
    """What `bms replay` does, in memory. For arrays, pass `Log(time_s, current_a, voltage_v, temperature_c)`."""
    job = Replay(
        log if isinstance(log, Log) else read_log(log),
        cell if isinstance(cell, Cell) else load_cell(cell),
        settings or Settings(),
        gap_s,
    )
    with open_core(target, job.config) as core:
        return Result(job.run(core), job.notes)


def _check_voltage(log: Log, cell: Cell) -> None:
    usual_v = float(np.median(log.series_v))
    if not cell.v_min / _VOLTAGE_MARGIN <= usual_v <= cell.v_max * _VOLTAGE_MARGIN:
        raise BmsError(
            f"{log.name} is at about {usual_v:.4g} V a cell, but {cell.name} works from {cell.v_min:g} to "
            f"{cell.v_max:g} V. Check --cell and that the log is in volts; a pack's log needs cell1_v, cell2_v, ..."
        )


def _notes(log: Log, cell: Cell, gap_s: float | None) -> Iterator[str]:
    if log.temperature_c is None:
        yield f"the log has no temperature_c; assuming {_ASSUMED_TEMPERATURE_C:g} C"
    intervals_s = np.diff(log.time_s)
    gaps = log.rows_after_gaps(gap_s) - 1
    if gaps.size:
        longest = describe_duration(intervals_s[gaps].max())
        yield f"{gaps.size} gap(s), the longest {longest}, taken as time switched off with no current (see --gap-s)"
    moved_soc = np.abs(log.current_a[1:]) * intervals_s / (3600 * cell.capacity_ah)
    moved_soc[gaps] = 0
    if moved_soc.max(initial=0) > _DOUBTFUL_ROW_SOC:
        row = int(moved_soc.argmax())
        yield (
            f"the row at {log.time_s[row + 1]:.15g} s moves {100 * moved_soc[row]:.0f} % of the capacity in "
            f"{intervals_s[row]:.0f} s; if the logging had paused there, set --gap-s below that"
        )
    peak_a = float(np.abs(log.current_a).max())
    if peak_a > _DOUBTFUL_OVER_RATED_CURRENT * max(cell.max_charge_a, cell.max_discharge_a):
        yield f"the current reaches {peak_a:.4g} A, far beyond what {cell.name} is rated for; check --cell and the unit"
    has_edges = np.ptp(log.current_a) > _CLEAR_CURRENT_EDGE_C * cell.capacity_ah
    if has_edges and apparent_resistance_ohm(log) < 0:
        yield "the voltage falls when the current rises, so the sign looks reversed: charge current must be positive"
