"""Turning true values into readings."""

from collections.abc import Iterator, Sequence

import numpy as np

from host_sim.simulation.scenario import YEAR_S, Sensor

_BLOCK_STEPS = 1024


class Channels:
    """`count` channels of one kind of sensor, read once a step. Each has its own noise.

    The first channel has the stated offset and gain error; the others have seeded ones up to that size, of either sign.
    """

    def __init__(self, sensor: Sensor, count: int, step_s: float, rng: np.random.Generator) -> None:
        shares = rng.uniform(-1, 1, (2, count))
        shares[:, 0] = 1
        self._resolution = sensor.resolution
        self._gains: list[float] = (1 + sensor.gain_error * shares[0]).tolist()
        self._errors = _additive_errors(sensor, shares[1].tolist(), step_s, rng)

    def read(self, values: Sequence[float]) -> list[float]:
        rows = zip(values, self._gains, next(self._errors), strict=True)
        if resolution := self._resolution:
            return [round((value * gain + error) / resolution) * resolution for value, gain, error in rows]
        return [value * gain + error for value, gain, error in rows]


def _additive_errors(
    sensor: Sensor, shares: list[float], step_s: float, rng: np.random.Generator
) -> Iterator[list[float]]:
    years = np.arange(_BLOCK_STEPS) * step_s / YEAR_S
    while True:
        offsets = np.outer(sensor.offset + sensor.drift_per_year * years, shares)
        yield from (offsets + sensor.noise * rng.standard_normal(offsets.shape)).tolist()
        years += _BLOCK_STEPS * step_s / YEAR_S
