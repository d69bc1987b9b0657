"""The choice of estimator."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from host_sim.cell import Cell
from host_sim.config.filters import particle_table
from host_sim.config.ranges import check_ranges, choice
from host_sim.config.scales import Config
from host_sim.config.tuning import Tuning

if TYPE_CHECKING:
    from host_sim.config.settings import Settings


@dataclass(frozen=True, kw_only=True)
class EstimatorSettings:
    name: str = choice("pf", ("pf",), "The SOC estimator")

    def __post_init__(self) -> None:
        check_ranges(self)


def estimator_table(cell: Cell, settings: "Settings", tuning: Tuning) -> Config:
    """Its `module` has the class `Estimator`."""
    return particle_table(cell, settings, tuning)
