import numpy as np
import pytest

from host_sim.simulation import Sensor
from host_sim.simulation.scenario import YEAR_S
from host_sim.simulation.sensors import Channels


def read(sensor, value, steps, step_s=1.0):
    channel = Channels(sensor, 1, step_s, np.random.default_rng(1))
    return np.array([channel.read([value])[0] for _ in range(steps)])


def test_each_error_shows_in_the_readings():
    readings = read(Sensor(noise=0.02, offset=0.1, gain_error=0.05, resolution=0.01), -4.0, 5000)
    assert readings.mean() == pytest.approx(-4.1, abs=0.001)
    assert readings.std() == pytest.approx(0.02, rel=0.05)
    assert readings * 100 == pytest.approx(np.round(readings * 100))


def test_the_offset_drifts():
    readings = read(Sensor(drift_per_year=0.5), 1.0, 3001, step_s=YEAR_S / 1000)
    assert readings[[0, 1000, 3000]] == pytest.approx([1.0, 1.5, 2.5])
