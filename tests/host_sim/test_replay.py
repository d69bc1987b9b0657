import numpy as np
import pytest

from host_sim.config import Settings
from host_sim.errors import BmsError
from host_sim.logs import Log
from host_sim.replay import replay

CELL = "panasonic-18650pf"


def test_a_measured_drive_is_followed_without_being_told_the_start(data_dir):
    result = replay(data_dir / "panasonic_18650pf" / "us06_25c.csv", CELL)
    assert np.sqrt(np.mean((result["soc"] - result["soc_ref"]) ** 2)) < 0.02
    assert result.notes == ()


def test_the_core_never_sees_the_reference():
    columns = ([0, 30], [0, -1], [3.8, 3.75], [20, 20])
    assert np.array_equal(replay(Log(*columns), CELL)["soc"], replay(Log(*columns, soc_ref=[0, 1]), CELL)["soc"])


def test_cell_columns_make_a_pack():
    cell_v = np.array([[3.5, 4.0], [3.5, 4.0]])
    result = replay(Log([0, 120], [0, 0], cell_v.sum(axis=1), cell_v=cell_v), CELL)
    assert result["cell2_soc"][-1] - result["cell1_soc"][-1] > 0.3


def test_a_year_off_is_one_step_and_assumptions_are_noted():
    result = replay(Log([0, 20, 3.2e7, 3.2e7 + 20], [0] * 4, [3.8] * 4), CELL, Settings(step_s=10))
    assert result["time_s"].tolist() == [0, 10, 20, 3.2e7, 3.2e7 + 10, 3.2e7 + 20]
    assert "assuming 25 C" in result.notes[0]
    assert "1 gap(s), the longest 370.4 days" in result.notes[1]


@pytest.mark.parametrize(
    ("log", "note"),
    [
        (Log([0, 1, 2], [0, 3, 0], [3.8, 3.7, 3.8]), "sign looks reversed"),
        (Log([0, 1, 3000], [0, 0, -3], [3.8, 3.8, 3.7]), "if the logging had paused"),
        (Log([0, 1], [0, -3000], [3.8, 3.7]), "check --cell and the unit"),
    ],
)
def test_doubtful_logs_get_a_note(log, note):
    assert note in replay(log, CELL, Settings(step_s=60)).notes[-1]


@pytest.mark.parametrize("voltage_v", [3700.0, 14.8])
def test_a_voltage_that_is_not_the_cells_is_refused(voltage_v):
    with pytest.raises(BmsError, match="in volts"):
        replay(Log([0], [0], [voltage_v]), CELL)
