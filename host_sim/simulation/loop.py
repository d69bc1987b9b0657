"""The closed loop: demand, pack, sensors, core, and the core's limits back to the load."""

import math
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from host_sim.cell import Cell, load_cell
from host_sim.config import Settings, compile_config
from host_sim.errors import BmsError
from host_sim.logs.log import Floats
from host_sim.results import Columns, Result, join_columns, reading_columns
from host_sim.signals import Signals
from host_sim.simulation.circuit import build_circuit
from host_sim.simulation.electrochemical import build_pybamm, describe_pybamm
from host_sim.simulation.load import Demand, Load, Situation
from host_sim.simulation.plant import Plant
from host_sim.simulation.profiles import find_profile
from host_sim.simulation.scenario import Scenario, typical_current_sensor
from host_sim.simulation.sensors import Channels
from host_sim.targets import Core, open_core

_CHUNK_STEPS = 512
_PYBAMM = "pybamm:"
_SAME_CELL_CAPACITY = 0.15
_PLANT_STREAM, _PROFILE_STREAM, _CURRENT_STREAM, _VOLTAGE_STREAM, _TEMPERATURE_STREAM = range(5)

Reading = tuple[float, list[float], list[float]]
"""Current, cell voltages and thermometers."""


class Simulation:
    """A scenario made ready for the core."""

    def __init__(self, cell: Cell, scenario: Scenario, settings: Settings) -> None:
        self.config = compile_config(cell, settings)
        self._cell, self._scenario, self._settings = cell, scenario, settings
        self._step_s = round(settings.step_s, 3)
        self._profile, usual_hours = find_profile(scenario.profile)
        hours = usual_hours if scenario.hours is None else scenario.hours
        self.steps = 1 + math.ceil(round(hours * 3600 / self._step_s, 6))
        self._start = self._build_plant()

    def run(self, core: Core) -> Iterator[Columns]:
        """Run `core`, which was opened with `config`, from the start. Gives the result a chunk at a time."""
        scenario, signals = self._scenario, Signals(self.config)
        situation = Situation(self._cell, self._step_s, self._rng(_PROFILE_STREAM), self._start)
        load = Load(situation, guards_voltage=not scenario.obey_limits)
        demands, readings = self._profile(situation), self._readings(situation)
        slots = [signals.names.index(name) for name in ("charge_limit_w", "discharge_limit_w")]
        scales = [(slot, float(signals.scales[slot])) for slot in slots]
        # Until the core's first limits have reached it, an obedient load draws nothing.
        in_transit = 1 + round(scenario.delay_s / self._step_s)
        limits_w = deque([[0.0 if scenario.obey_limits else math.inf] * 2] * in_transit, in_transit)

        for first in range(0, self.steps, _CHUNK_STEPS):
            indices = range(first, min(first + _CHUNK_STEPS, self.steps))
            outputs, measured, truths = [], [], []
            demand = Demand(0.0)
            for index in indices:
                ambient_c = scenario.ambient_c(index * self._step_s)
                if index:
                    demand = next(demands)
                    charge_limit_w, discharge_limit_w = limits_w[0]
                    load.serve(demand, charge_limit_w, discharge_limit_w, ambient_c)
                measured.append(reading := next(readings))
                truths.append(_truth_row(situation, demand, ambient_c))
                if scenario.obey_limits:
                    outputs.append(row := core.step(signals.encode_row(*reading)))
                    limits_w.append([row[slot] * scale for slot, scale in scales])
            current_a, cell_v, thermometers_c = (np.array(column) for column in zip(*measured, strict=True))
            if scenario.obey_limits:
                estimates = np.array(outputs, np.int32)
            else:  # nothing is fed back, so the core can take the chunk at once, which is quicker
                estimates = core.run(signals.encode(current_a, cell_v, thermometers_c))
            given = reading_columns(current_a, cell_v, thermometers_c[:, 0]) | _truth_columns(np.array(truths))
            yield join_columns(np.array(indices) * self._step_s, signals.decode(estimates), given)

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([stream, self._scenario.seed])

    def _build_plant(self) -> Plant:
        scenario, cells = self._scenario, self._settings.cells
        if scenario.plant == "circuit":
            return build_circuit(self._cell, scenario.pack, cells, scenario.ambient_c(0), self._rng(_PLANT_STREAM))
        if not scenario.plant.startswith(_PYBAMM):
            raise BmsError(f"unknown plant {scenario.plant!r}: use circuit, or {_PYBAMM}Chen2020 or another PyBaMM set")
        if cells != 1 or scenario.pack.cooling_above_c is not None:
            raise BmsError("a PyBaMM plant is one cell held at the ambient temperature: drop --cells and cooling")
        model, cell = describe_pybamm(scenario.plant.removeprefix(_PYBAMM)), self._cell
        if abs(model.capacity_ah / cell.capacity_ah - 1) > _SAME_CELL_CAPACITY:
            raise BmsError(
                f"{model.name} holds {model.capacity_ah:.3f} Ah from {model.v_min:g} to {model.v_max:g} V, but "
                f"{cell.name} holds {cell.capacity_ah:g} Ah; give --cell a cell file made for it (docs/simulation.md)"
            )
        plant = build_pybamm(model, scenario.pack.soc, scenario.pack.soh, scenario.ambient_c(0))
        return plant._replace(soh=[plant.capacity_ah / cell.capacity_ah])

    def _readings(self, situation: Situation) -> Iterator[Reading]:
        """What the sensors say of the situation each time. Thermometers are spaced evenly along the pack."""
        scenario, cells, thermometers = self._scenario, self._settings.cells, self._settings.thermometers
        current_sensor = scenario.current_sensor or typical_current_sensor(self._cell.capacity_ah)
        current = Channels(current_sensor, 1, self._step_s, self._rng(_CURRENT_STREAM))
        voltage = Channels(scenario.voltage_sensor, cells, self._step_s, self._rng(_VOLTAGE_STREAM))
        temperature = Channels(scenario.thermometer, thermometers, self._step_s, self._rng(_TEMPERATURE_STREAM))
        places = [int((number + 0.5) * cells / thermometers) for number in range(thermometers)]
        while True:
            cell_c = situation.plant.temperature_c
            yield (
                current.read([situation.current_a])[0],
                voltage.read(situation.plant.cell_v),
                temperature.read([cell_c[place] for place in places]),
            )


def simulate(
    cell: Cell | str | Path,
    scenario: Scenario | None = None,
    settings: Settings | None = None,
    *,
    target: str = "cpython",
) -> Result:
    """What `bms simulate` does, in memory."""
    job = Simulation(
        cell if isinstance(cell, Cell) else load_cell(cell), scenario or Scenario(), settings or Settings()
    )
    with open_core(target, job.config) as core:
        return Result(job.run(core))


def _truth_row(situation: Situation, demand: Demand, ambient_c: float) -> list[float]:
    plant = situation.plant
    cell_v = plant.cell_v
    demand_w = demand.amount if demand.in_watts else demand.amount * sum(cell_v)
    return [situation.current_a, demand_w, ambient_c, *cell_v, *plant.temperature_c, *plant.soc, *plant.soh]


def _truth_columns(rows: Floats) -> Columns:
    current_a, demand_w, ambient_c = rows[:, :3].T
    cell_v, temperature_c, soc, soh = np.split(rows[:, 3:], 4, axis=1)
    # The pack is empty when its first cell is, and full when its first cell is.
    left, room = (soc * soh).min(axis=1), ((1 - soc) * soh).min(axis=1)
    columns = {
        "soc_ref": left / np.maximum(left + room, 1e-9),
        "soh_ref": soh.min(axis=1),
        "true_current_a": current_a,
        "true_power_w": current_a * cell_v.sum(axis=1),
        "demand_w": demand_w,
        "true_lowest_cell_v": cell_v.min(axis=1),
        "true_highest_cell_v": cell_v.max(axis=1),
        "true_hottest_cell_c": temperature_c.max(axis=1),
        "ambient_c": ambient_c,
    }
    if soc.shape[1] > 1:
        for name, values in (("soc", soc), ("soh", soh)):
            columns |= {f"cell{number}_{name}_ref": column for number, column in enumerate(values.T, 1)}
    return columns
