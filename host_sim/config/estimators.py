"""The choice of estimator, its settings, and the table that it loads."""

import math
from dataclasses import asdict, dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from host_sim.cell import Cell
from host_sim.config.arx import Modes, modes_like
from host_sim.config.filters import particle_table
from host_sim.config.float_tuning import TUNINGS, FloatTuning
from host_sim.config.ranges import check_ranges, choice, listed, ranged
from host_sim.config.scales import Config
from host_sim.config.sensing import current_lsb_a
from host_sim.config.tuning import Tuning
from host_sim.errors import BmsError

if TYPE_CHECKING:
    from host_sim.config.settings import Settings

NAMES = ("pf", *TUNINGS)

_PRESETS: dict[str, dict[str, Any]] = {
    "none": {},
    "schwunk": {"model": "static", "likelihood": "cauchy", "resampling": "low-variance", "resample_s": 360.0},
    "zahid": {"model": "cell", "likelihood": "gaussian", "resampling": "residual", "resample_s": 0.01},
}
_NOISE_RANGE = (0.1, 10.0)
_PF_NOISE_RANGES = {"process_noise": _NOISE_RANGE, "voltage_noise": (0.25, 4.0), "offset_noise": (0.1, 1.8)}
_MOST_WINDOW_STEPS = 3000
_FROM_DEFAULT_TUNING = "given_sigma full_odds wake_sigma sleep_sigma patience end_memory_s usual_growth soh_gate"


@dataclass(frozen=True, kw_only=True)
class EstimatorSettings:
    """docs/estimators.md explains each."""

    name: str = choice("pf", NAMES, "The SOC estimator")
    process_noise: float = ranged(1.0, *_NOISE_RANGE, "Scales the error expected of the count")
    voltage_noise: float = ranged(1.0, *_NOISE_RANGE, "Scales the error expected of the voltage model")
    offset_noise: float = ranged(1.0, *_NOISE_RANGE, "Scales the offset expected of the current sensor")
    period_s: float = ranged(20.0, 0.01, 60, "All but pf: the time between corrections; at least a step")
    model: str = choice("cell", ("cell", "static", "arx"), "All but pf: the voltage model")
    arx: tuple[float, ...] = listed((), "[a1, a2, b1, b2] from `bms fit --arx`; if empty, derived from the cell file")
    arx_step_s: float = ranged(1.0, 0.01, 60, "The sample period of those coefficients")
    preset: str = choice("none", tuple(_PRESETS), "pf32: a paper's model, likelihood and resampling")
    likelihood: str = choice("cauchy", ("cauchy", "gaussian"), "pf32: how particles are weighed")
    resampling: str = choice("low-variance", ("low-variance", "residual"), "pf32: how they are drawn")
    resample_s: float = ranged(0.0, 0, 86400, "pf32: the time between resamplings; 0 for when half the weight is lost")
    rest_s: float = ranged(900.0, 10, 86400, "coulomb: the rest after which the OCV resets the count")
    rest_c: float = ranged(0.05, 0.001, 0.5, "coulomb: the C-rate below which the cell is at rest")
    alpha: float = ranged(0.87, 0.1, 1.4, "ukf, dual-ukf: the spread of the sigma points")
    bound: float = ranged(0.02, 0.002, 1, "hinf: gamma, as a fraction of SOC; a large one gives the EKF")
    epoch_s: float = ranged(1200.0, 60, 86400, "dual-ukf, pf32: the time between corrections of the capacity")
    forgetting: float = ranged(0.94, 0.5, 1, "dual-ukf: the capacity filter's, for each epoch")

    def __post_init__(self) -> None:
        check_ranges(self)
        if self.arx:
            Modes.from_coefficients(self.arx, self.arx_step_s)
        for key, (low, high) in self.noise_ranges().items():
            if not low <= getattr(self, key) <= high:
                raise BmsError(f"{key} is {getattr(self, key)!r}; for {self.name} it must be from {low:g} to {high:g}")
        if self.name == "pf" and self.model != "cell":
            raise BmsError(f"model is {self.model!r}, which pf does not have; choose another estimator, such as pf32")
        for item in fields(self):
            value, wanted = getattr(self, item.name), _PRESETS[self.preset].get(item.name)
            if wanted is not None and value not in (wanted, item.default):
                raise BmsError(f"{item.name} is {value!r}, but the preset {self.preset} makes it {wanted!r}; drop one")

    def noise_ranges(self) -> dict[str, tuple[float, float]]:
        """The noise settings that this estimator heeds, and how far each may go."""
        if self.name == "pf":
            return _PF_NOISE_RANGES
        unheeded = (
            "process_noise" if self.name == "coulomb" else "" if TUNINGS[self.name].offset_sigma_c else "offset_noise"
        )
        return {key: _NOISE_RANGE for key in _PF_NOISE_RANGES if key != unheeded}


def estimator_table(cell: Cell, settings: "Settings", tuning: Tuning) -> Config:
    """Its `module` has the class `Estimator`."""
    own = settings.estimator
    if own.name == "pf":
        scaled = replace(
            tuning,
            count_sigma=tuning.count_sigma * own.process_noise,
            width=tuning.width * own.voltage_noise,
            offset_sigma_c=tuning.offset_sigma_c * own.offset_noise,
        )
        return particle_table(cell, settings, scaled)
    if own.name == "pf32":
        own = replace(own, **_PRESETS[own.preset])
    period_steps = min(settings.steps(own.period_s), _MOST_WINDOW_STEPS)
    start_steps = min(settings.steps(2), period_steps)
    turns = math.ceil(settings.cells / period_steps)
    offset_c = 256 * cell.capacity_ah / current_lsb_a(cell)  # 1C in the unit of the bus's offset
    table = {
        "module": f"bms_core.estimators.{own.name.replace('-', '_')}",
        "model": "" if own.model == "cell" else f"bms_core.estimators.{own.model}",
        "window_steps": (1, start_steps, start_steps, period_steps),
        "turns": (max(turns, math.ceil(settings.cells / 2)), turns),
        "sensor_error_v": settings.voltage_error_v + 16e-6,
        "offset_scale": offset_c / settings.cells,
        "most_offset": round(offset_c / 10),
        **{key: getattr(tuning, key) for key in _FROM_DEFAULT_TUNING.split()},
        **asdict(_scaled(TUNINGS[own.name], own)),
        **{key: float(getattr(own, key)) for key in ("rest_s", "rest_c", "alpha", "bound", "epoch_s", "forgetting")},
    }
    if own.name == "kf":
        table |= _line_table(cell)
    if own.name == "pf32":
        table |= {
            "particles": int(settings.particles),
            "seeds": particle_table(cell, settings, tuning)["seeds"],
            "gaussian": own.likelihood == "gaussian",
            "residual": own.resampling == "residual",
            "resample_s": float(own.resample_s),
        }
    if own.model == "arx":
        table["modes"] = _modes_table(cell, settings)
    return table


def _scaled(tuning: FloatTuning, own: EstimatorSettings) -> FloatTuning:
    groups = {
        "count_sigma capacity_share drift_sigma": own.process_noise,
        "polarisation white lasting hysteresis likelihood_width line reset_noise": own.voltage_noise,
        "outlier": 1 / own.voltage_noise,  # so that the noise given to a large residual scales too
        "offset_sigma_c offset_walk_c": own.offset_noise,
    }
    return replace(tuning, **{key: getattr(tuning, key) * by for keys, by in groups.items() for key in keys.split()})


def _line_table(cell: Cell) -> Config:
    """The straight line nearest to the OCV, leaving out its steep ends."""
    soc = np.linspace(0.1, 0.95, 86)
    slope_v, empty_v = np.polyfit(soc, cell.ocv(soc), 1).tolist()
    error_v = float(np.std(cell.ocv(soc) - slope_v * soc))
    return {"line_v": (empty_v, slope_v), "line_error_v": error_v}


def _modes_table(cell: Cell, settings: "Settings") -> tuple[tuple[float, float, float], ...]:
    own = settings.estimator
    if own.arx:  # of one cell, whose drop at 1C is also that of a parallel group
        modes, one_c_a = Modes.from_coefficients(own.arx, own.arx_step_s), cell.capacity_ah / settings.parallel
    else:
        modes, one_c_a = modes_like(cell), cell.capacity_ah
    if not 0 < sum(modes.ohm) * one_c_a < 4 or max(map(abs, modes.ohm)) * one_c_a > 4:
        raise BmsError(f"arx makes the resistance {sum(modes.ohm):.3g} ohm, which does not suit {cell.name}")
    return tuple(
        (ohm * one_c_a, tau_s, -math.expm1(-settings.step_s / tau_s))
        for ohm, tau_s in zip(modes.ohm, modes.tau_s, strict=True)
    )
