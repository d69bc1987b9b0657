"""The table of the chosen estimator."""

from host_sim.cell import Cell
from host_sim.config.filters import particle_table
from host_sim.config.scales import Config
from host_sim.config.settings import Settings
from host_sim.config.tuning import Tuning
from host_sim.errors import BmsError


def estimator_table(cell: Cell, settings: Settings, tuning: Tuning) -> Config:
    """Its `module` has the class `Estimator`."""
    if settings.estimator.name != "pf":
        raise BmsError(f"there is no estimator called {settings.estimator.name!r}")
    return particle_table(cell, settings, tuning)
