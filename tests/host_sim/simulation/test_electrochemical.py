import sys

import pytest

from host_sim.errors import BmsError
from host_sim.simulation.electrochemical import describe_pybamm


def test_without_pybamm_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pybamm", None)
    with pytest.raises(BmsError, match=r"bms-core\[pybamm\]"):
        describe_pybamm("Chen2020")
