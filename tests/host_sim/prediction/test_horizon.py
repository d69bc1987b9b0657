from dataclasses import replace

import numpy as np
import pytest

from host_sim.errors import BmsError
from host_sim.prediction import MovingHorizon, model, predict_ahead
from tests.bms_core.support import CELL, drive, truth


def test_the_model_is_that_of_the_cell_file():
    current_a, voltage_v, _ = truth(np.r_[0, -np.abs(drive(100))], 0.8)
    point = np.zeros((1, model.SIZE))
    point[0, [model.SOC, model.HYSTERESIS]] = 0.8, 1
    assert model.ExtendedModel(CELL, 1.0).run(point, current_a, 25.0)[0][0] == pytest.approx(voltage_v, abs=1e-9)


def test_a_cell_unlike_its_file_is_soon_predicted_30_s_ahead():
    unlike = replace(CELL, tau_s=(9.0, 50.0, 400.0), surface_soc_per_c=[0.06, 0.04])
    current_a, voltage_v, _ = truth(drive(700, hold=7, mean_c=-1), 0.8, unlike, growth=1.4)
    predicted, measured = predict_ahead(MovingHorizon(CELL, 0.77), current_a, voltage_v, np.full(700, 25.0), stride=10)
    assert np.abs(predicted - measured)[30:].max() < 0.004


def test_bad_readings_are_refused():
    with pytest.raises(BmsError, match="missing"):
        MovingHorizon(CELL, 0.5).update([0.0], [np.nan], [25.0])
    with pytest.raises(BmsError, match="SOC from 0 to 1"):
        MovingHorizon(CELL, 50)
