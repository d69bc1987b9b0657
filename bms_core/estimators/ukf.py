"""The unscented Kalman filter (Fridholm, paper 1, 2.2; Zahid, 3.2; Mills, algorithm 1), in square-root form.

The states are those of ekf.py. Only the OCV is not linear, so the time update is exact as it stands, and only two
columns of the root move the SOC. With the sigma points at +-gamma along each, gamma = alpha sqrt(n), kappa = 0:

    spread_j = (Y_j+ - Y_j-) / (2 gamma)            bend_j = (Y_j+ + Y_j- - 2 Y_0) / (2 gamma**2)
    mean = Y_0 + sum of bend_j
    Pyy = sum of spread_j**2 + gamma**2 sum of bend_j**2 + (beta - alpha**2) (sum of bend_j)**2 + R

That is the usual weighted sum, rearranged so that no term is negative while alpha**2 <= beta = 2, and so that no
large weights cancel, as they do in float32 with a small alpha.
"""

from bms_core.estimators.bank import Bank
from bms_core.estimators.ekf import SOC, Ekf

_BETA = 2.0
_ROOT_N = 2.0


class Ukf(Ekf):
    def linearise(self) -> "tuple[float, list[float], float]":
        window = self.window
        alpha = self.table["alpha"]
        gamma = alpha * _ROOT_N
        centre_v = window.ocv(window.place)
        spread = self.root.row(SOC)
        bends_v = squares = 0.0
        for j in range(SOC + 1):
            above_v = window.ocv(window.place + gamma * spread[j]) - centre_v
            below_v = window.ocv(window.place - gamma * spread[j]) - centre_v
            spread[j] = (above_v - below_v) / (2 * gamma)
            bend_v = (above_v + below_v) / (2 * gamma * gamma)
            bends_v += bend_v
            squares += bend_v * bend_v
        return centre_v + bends_v, spread, gamma * gamma * squares + (_BETA - alpha * alpha) * bends_v * bends_v


class Estimator(Bank):
    Filter = Ukf
