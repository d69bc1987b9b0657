"""Mohammed's linear Kalman filter: the OCV is one straight line, V0 + g SOC, and the states are SOC and polarisation.

The host fits the line, and leaves the offset and the hysteresis without variance. How far the curve strays from the
line counts as an error of the polarisation.
"""

from math import sqrt

from bms_core.estimators.bank import Bank
from bms_core.estimators.ekf import SOC, Ekf


class Kf(Ekf):
    def scales_v(self) -> "tuple[float, float]":
        stray_v = self.table["line"] * self.table["line_error_v"]
        return sqrt(super().scales_v()[0] ** 2 + stray_v * stray_v), 0.0

    def linearise(self) -> "tuple[float, list[float], float]":
        empty_v, slope_v = self.table["line_v"]
        return empty_v + slope_v * self.window.place, [slope_v * value for value in self.root.row(SOC)], 0.0


class Estimator(Bank):
    Filter = Kf
