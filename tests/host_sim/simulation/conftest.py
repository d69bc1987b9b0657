import numpy as np
import pytest

from host_sim.cell import load_cell
from host_sim.simulation import Pack
from host_sim.simulation.circuit import build_circuit


@pytest.fixture(scope="session")
def cell():
    return load_cell("panasonic-18650pf")


@pytest.fixture
def make_plant(cell):
    """A plant that neither ages nor leaks unless told to."""

    def make(cells=1, ambient_c=25.0, seed=1, cell=cell, **pack):
        still = {"fade_per_cycle": 0, "fade_per_year": 0, "self_discharge_per_month": 0}
        return build_circuit(cell, Pack(**still | pack), cells, ambient_c, np.random.default_rng(seed))

    return make
