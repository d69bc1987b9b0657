"""What the fit believes before it sees a log: rough OCV curves, and smooth, Arrhenius-like tables.

Tables are fitted as logarithms under Gaussian-process priors. That keeps them positive, and carries their shape to
temperatures and SOCs that no log reached.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.interpolate import PchipInterpolator

from host_sim.cell.parameters import Floats

SOC = np.array([0, 0.04, 0.08, 0.12, 0.17, 0.23, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 1])
TEMPERATURE_C = np.array([-30.0, -20, -10, 0, 10, 18, 25, 35, 45, 60])
OCV_SOC = np.r_[-16, -12, -8, -6, -4, -2, -1:8, 8:120:2, 120:131, 132, 136] / 128
GRID = (len(TEMPERATURE_C), len(SOC))

_CURVE_SOC = [-0.125, -0.03, 0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 0.97, 0.99, 1, 1.0625]
_LAYERED_V = np.array([2.0, 2.6, 2.95, 3.2, 3.35, 3.44, 3.53, 3.62, 3.7, 3.88, 4.07, 4.14, 4.165, 4.18, 4.3])
_PHOSPHATE_V = np.array([1.5, 1.95, 2.35, 2.82, 3.07, 3.19, 3.24, 3.285, 3.3, 3.32, 3.34, 3.36, 3.42, 3.55, 3.95])


@dataclass(frozen=True)
class Ratings:
    """What the user says of the cell. `flat` is true of LFP, whose voltage says little between its ends."""

    capacity_ah: float
    v_min: float
    v_max: float
    flat: bool

    def rough_ocv(self, soc: ArrayLike) -> Floats:
        """A typical curve for these voltage limits."""
        if self.flat:
            curve_v = _PHOSPHATE_V
        elif self.v_max > 3.95 and self.v_min >= 2:
            curve_v = _LAYERED_V + (self.v_max - 4.2) * np.clip(_CURVE_SOC, 0, 1) ** 2
        else:
            curve_v = self.v_max + (_LAYERED_V - 4.2) * (self.v_max - self.v_min) / 1.3
        return np.asarray(PchipInterpolator(_CURVE_SOC, curve_v)(np.clip(soc, OCV_SOC[0], OCV_SOC[-1])))


@dataclass(frozen=True)
class Gaussian:
    mean: Floats
    precision: Floats


def coldness(temperature_c: ArrayLike) -> Floats:
    """1/T - 1/T(25 C), in 1/K. Times an activation temperature, it is the logarithm of an Arrhenius factor."""
    return 1 / (np.asarray(temperature_c, dtype=np.float64) + 273.15) - 1 / 298.15


def _correlation(distance: Floats) -> Floats:
    """Matern 3/2 between all pairs of positions, which are given in correlation lengths."""
    apart = np.sqrt(3) * np.abs(distance[:, None] - distance)
    return np.asarray((1 + apart) * np.exp(-apart) + 1e-4 * np.eye(len(distance)))


def _over_temperature(level_sigma: float) -> Floats:
    """The covariance of an unknown level, an unknown activation temperature, and a gentle bend."""
    cold = coldness(TEMPERATURE_C)
    return level_sigma**2 + 1200.0**2 * np.outer(cold, cold) + 0.25**2 * _correlation(TEMPERATURE_C / 30)


def table_prior(at_25c: float, activation_k: float, roughness: float = 1.0, rise_when_empty: float = 0.7) -> Gaussian:
    """For the logarithm of a flattened [temperature, soc] table."""
    near_empty = np.exp(-SOC / 0.1)
    over_soc = _correlation(SOC / 0.3 - 1.5 * near_empty) * np.outer(1 + near_empty, 1 + near_empty) * roughness**2
    covariance = np.kron(_over_temperature(0.8), np.ones_like(over_soc))
    covariance += np.kron(0.3**2 + 0.25**2 * _correlation(TEMPERATURE_C / 25), over_soc)
    mean = np.log(at_25c) + activation_k * coldness(TEMPERATURE_C)[:, None] + rise_when_empty * near_empty
    return Gaussian(mean.ravel(), linalg.inv(covariance))


def surface_prior() -> Gaussian:
    """For the logarithm of surface_soc_per_c."""
    return Gaussian(np.log(0.025) + 2500 * coldness(TEMPERATURE_C), linalg.inv(_over_temperature(0.7)))


def ocv_prior(ratings: Ratings) -> Gaussian:
    """For the logarithm of each rise between OCV knots, followed by the voltage at the middle knot."""
    curve_v = ratings.rough_ocv(OCV_SOC)
    middle = (OCV_SOC[1:] + OCV_SOC[:-1]) / 2
    position = middle / 0.1 + np.tanh(middle / 0.05) + np.tanh((middle - 1) / 0.03)
    covariance = np.diag(np.r_[np.zeros_like(middle), 0.1**2])
    covariance[:-1, :-1] = (0.8 if ratings.flat else 0.4) ** 2 * np.exp(-np.abs(position[:, None] - position))
    precision = linalg.inv(covariance)
    if not ratings.flat:
        # A full cell rests just under v_max, which parts OCV from resistance when all logs are at one current.
        to_full = np.r_[np.diff(curve_v) * (middle > OCV_SOC[len(OCV_SOC) // 2]) * (middle < 1), 1]
        precision += np.outer(to_full, to_full) / 0.025**2
    return Gaussian(np.r_[np.log(np.diff(curve_v)), curve_v[len(curve_v) // 2]], precision)
