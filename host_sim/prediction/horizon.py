"""Moving-horizon estimation of the extended model's states and parameters (Fridholm, paper 5, 3.1).

Each solve fits the point at the start of the window to the voltages in it, within bounds, by Gauss-Newton steps
from the last answer. The state noise is a random walk of the voltage; as that enters linearly, it is solved for
exactly, by whitening. What leaves the window goes into the arrival cost by the extended Kalman filter's recursion.
The parameters are factors on the cell file's tables, so they need not chase SOC and temperature.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.optimize import lsq_linear

from host_sim.cell import Cell
from host_sim.cell.parameters import Floats
from host_sim.errors import BmsError
from host_sim.prediction.model import BIAS, HYSTERESIS, SIZE, SOC, ExtendedModel

# For each entry of a point: its first sigma, its random walk in a second, and its bounds.
_FIRST_SIGMA, _WALK, _LOW, _HIGH = np.array(
    [
        (0.02, 2e-5, -0.1, 1.1),
        *[(0.3, 2e-3, -32, 32)] * 4,
        (0.02, 0, -1, 1),
        (0.3, 1e-3, -1, 1),
        *[(0.3, 3e-3, -1.6, 1.6)] * 5,
        *[(0.3, 2e-3, -1.6, 1.6)] * 3,
    ]
).T
_NOISE_V = 0.004
_WALK_V = 0.001  # in a second
_NUDGE = 1e-4
_MOST_ITERATIONS = 4
_CLOSE_ENOUGH = 1.0  # of the cost that one more step could save, in variances


@cache
def _noise_model(steps: int, step_s: float) -> tuple[Floats, Floats]:
    """The matrix that whitens a window's residuals, and the weights that give the walk at its end."""
    elapsed_s = step_s * np.arange(1, steps + 1)
    walk = _WALK_V**2 * np.minimum.outer(elapsed_s, elapsed_s)
    covariance = walk + _NOISE_V**2 * np.eye(steps)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)), float), np.linalg.solve(covariance, walk[-1])


class MovingHorizon:
    """Give `update` each few new samples of one cell; then `predict` its voltage under any current."""

    def __init__(self, cell: Cell, soc: float, step_s: float = 1.0, window_s: float = 150.0) -> None:
        if not (0 <= soc <= 1 and 0 < step_s <= window_s <= 2000 * step_s):
            raise BmsError("the moving horizon needs an SOC from 0 to 1, and a window of 1 to 2000 steps")
        self._model = ExtendedModel(cell, step_s)
        self._steps = round(window_s / step_s)
        self._window = np.empty((3, 0))  # current, voltage and temperature
        self._prior = np.zeros(SIZE)
        self._prior[[SOC, HYSTERESIS]] = soc, 1 if soc > 0.5 else -1
        self._covariance = np.diag(_FIRST_SIGMA**2)
        self._start = self._prior.copy()
        self.point = self._prior.copy()
        """The states and parameters now; host_sim.prediction.model has the layout."""

    def update(self, current_a: Floats, voltage_v: Floats, temperature_c: Floats) -> None:
        """Each current is the mean over the step that ends at its voltage."""
        if not len(current_a) == len(voltage_v) == len(temperature_c) > 0:
            raise BmsError("the moving horizon needs as many voltages and temperatures as currents, and at least one")
        samples = np.array([current_a, voltage_v, temperature_c], dtype=float)
        if not np.isfinite(samples).all():
            raise BmsError("the moving horizon was given a missing or infinite reading; fill or drop it first")
        if (leaving := min(self._window.shape[1] + len(current_a) - self._steps, self._window.shape[1])) > 0:
            self._retire(leaving)
        self._window = np.concatenate([self._window, samples], axis=1)
        whiten, weights = _noise_model(self._window.shape[1], self._model.step_s)
        arrival = np.linalg.inv(np.linalg.cholesky(self._covariance))
        for _ in range(_MOST_ITERATIONS):
            residual, slopes, _, _ = self._linearise(self._window)
            matrix = np.vstack([arrival, whiten @ slopes])
            wanted = np.concatenate([arrival @ (self._prior - self._start), whiten @ residual])
            change = lsq_linear(matrix, wanted, (_LOW - self._start, _HIGH - self._start), method="bvls").x
            self._start = self._start + change
            if np.sum((matrix @ change) ** 2) < _CLOSE_ENOUGH * SIZE:
                break
        residual, _, self.point, _ = self._linearise(self._window, slopes=False)
        self.point[BIAS] += weights @ residual

    def predict(self, current_a: Floats) -> Floats:
        """The voltage after each of these steps, at the last temperature."""
        if not self._window.size:
            raise BmsError("the moving horizon can predict only after its first update")
        voltage_v, _ = self._model.run(self.point[None], np.asarray(current_a, dtype=float), self._window[2, -1])
        return voltage_v.ravel()

    def _linearise(self, samples: Floats, slopes: bool = True) -> tuple[Floats, Floats, Floats, Floats]:
        """From the window's start: the residuals and the point at the end, each with its Jacobian."""
        points = self._start + np.eye(SIZE + 1 if slopes else 1, SIZE, -1) * _NUDGE
        voltage_v, states = self._model.run(points, samples[0], samples[2])
        points[:, : HYSTERESIS + 1] = states[:, -1]
        gradient, transition = ((values[1:] - values[0]).T / _NUDGE for values in (voltage_v, points))
        return samples[1] - voltage_v[0], gradient, points[0], transition

    def _retire(self, count: int) -> None:
        samples, self._window = self._window[:, :count], self._window[:, count:]
        residual, slopes, end, transition = self._linearise(samples)
        seconds = count * self._model.step_s
        covariance = self._covariance.copy()
        covariance[BIAS, BIAS] += _WALK_V**2 * seconds
        gain = np.linalg.solve(slopes @ covariance @ slopes.T + _NOISE_V**2 * np.eye(count), slopes @ covariance).T
        offset = self._prior - self._start
        self._prior = np.clip(end + transition @ (offset + gain @ (residual - slopes @ offset)), _LOW, _HIGH)
        covariance = transition @ (covariance - gain @ slopes @ covariance) @ transition.T
        covariance = (covariance + covariance.T) / 2 + np.diag(_WALK**2 * seconds + 1e-14)
        # What a rest leaves unobserved must not grow without bound.
        scales = np.minimum(1, _FIRST_SIGMA / np.sqrt(np.diag(covariance)))
        self._covariance = covariance * np.outer(scales, scales)
        self._start = np.clip(end, _LOW, _HIGH)


def predict_ahead(
    estimator: MovingHorizon,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    ahead: Sequence[int] = (2, 30),
    stride: int = 5,
) -> tuple[Floats, Floats]:
    """Follow a log of even steps. Every `stride` rows, predict the voltage those numbers of rows ahead.

    Gives the predictions and the measured voltages, as [origin, horizon]. The current to come is taken as known.
    """
    predicted, measured = [], []
    rows = np.array(ahead) - 1
    for end in range(stride, len(current_a) - max(ahead) + 1, stride):
        estimator.update(*(values[end - stride : end] for values in (current_a, voltage_v, temperature_c)))
        predicted.append(estimator.predict(current_a[end : end + max(ahead)])[rows])
        measured.append(voltage_v[end + rows])
    return np.array(predicted), np.array(measured)
