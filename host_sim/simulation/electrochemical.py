"""PyBaMM's Doyle-Fuller-Newman model as a plant: one cell, held at the ambient temperature."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from host_sim.errors import BmsError
from host_sim.simulation.plant import BeyondReachError

_CURRENT = "Current function [A]"
_AMBIENT = "Ambient temperature [K]"
_ZERO_C_IN_K = 273.15
_MESH = {"x_n": 10, "x_s": 5, "x_p": 10}


class PybammCell(NamedTuple):
    """A parameter set. `capacity_ah` is the charge between its voltage limits at equilibrium."""

    name: str
    capacity_ah: float
    v_min: float
    v_max: float


class PybammPlant(NamedTuple):
    """A `Plant`. An aged cell is a new one with less electrode area: less capacity and more resistance alike."""

    simulation: Any
    solution: Any
    capacity_ah: float
    area: float
    cell_v: list[float]
    temperature_c: list[float]
    soc: list[float]
    soh: list[float]

    def after(
        self, current_a: float, seconds: float, ambient_c: float, bleed_a: Sequence[float] | None = None
    ) -> "PybammPlant":
        cell_a = current_a - (bleed_a[0] if bleed_a else 0.0)
        inputs = {_CURRENT: -cell_a / self.area, _AMBIENT: ambient_c + _ZERO_C_IN_K}
        solver, model = self.simulation.solver, self.simulation.built_model
        try:
            solution = solver.step(
                self.solution, model, seconds, inputs=inputs, save=False, t_interp=np.array([0, seconds])
            )
        except _import_pybamm().SolverError as error:
            raise BeyondReachError(
                f"PyBaMM found no solution for {cell_a:.3g} A at SOC {self.soc[0]:.3f}; try a shorter --step-s"
            ) from error
        return self._replace(
            solution=solution,
            cell_v=[float(solution["Voltage [V]"].entries[-1])],
            temperature_c=[ambient_c],
            soc=[self.soc[0] + cell_a * seconds / (3600 * self.capacity_ah)],
        )


def _import_pybamm() -> ModuleType:
    try:
        import pybamm
    except ImportError:
        raise BmsError("PyBaMM is not installed; it comes with the extra: pip install 'bms-core[pybamm]'") from None
    module: ModuleType = pybamm
    return module


def describe_pybamm(name: str) -> PybammCell:
    pybamm = _import_pybamm()
    if name not in pybamm.parameter_sets:
        raise BmsError(f"PyBaMM has no parameter set {name!r}; it has {', '.join(sorted(pybamm.parameter_sets))}")
    values = pybamm.ParameterValues(name)
    try:
        empty, full, _, _ = pybamm.lithium_ion.get_min_max_stoichiometries(values)
        anode_ah = values.evaluate(pybamm.LithiumIonParameters().n.Q_init)
    except KeyError as error:
        raise BmsError(f"{name} is not a parameter set for PyBaMM's standard lithium-ion model") from error
    limits_v = (float(values[f"{end} voltage cut-off [V]"]) for end in ("Lower", "Upper"))
    return PybammCell(name, float(anode_ah * (full - empty)), *limits_v)


def build_pybamm(cell: PybammCell, soc: float, soh: float, ambient_c: float) -> PybammPlant:
    """A rested cell. `soh` is its capacity over that of the parameter set."""
    pybamm = _import_pybamm()
    values = pybamm.ParameterValues(cell.name)
    values.set_initial_state(soc)
    values.update({_CURRENT: "[input]", _AMBIENT: "[input]"})
    model = pybamm.lithium_ion.DFN()
    model.events = []  # the load minds the voltage, and the run goes on after it reaches a limit
    simulation = pybamm.Simulation(
        model,
        parameter_values=values,
        var_pts=model.default_var_pts | _MESH,
        solver=pybamm.IDAKLUSolver(rtol=1e-5, atol=1e-5, options={"silence_sundials_errors": True}),
    )
    simulation.build(inputs={_CURRENT: 0.0, _AMBIENT: ambient_c + _ZERO_C_IN_K})
    return PybammPlant(simulation, None, cell.capacity_ah * soh, soh, [], [], [soc], [soh]).after(0.0, 1.0, ambient_c)
