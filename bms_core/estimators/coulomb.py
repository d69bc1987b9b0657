"""Coulomb counting, reset to the OCV after a rest.

The count's sigma grows in proportion to time and to net charge, as a sensor offset and a wrong capacity would make
it. A reset is made only where the voltage is the better guide, which on the flat of an LFP curve it seldom is.
"""

from array import array

from bms_core import slots
from bms_core.estimators.bank import Bank
from bms_core.estimators.tracker import Tracker
from bms_core.estimators.window import Window
from bms_core.viper import Config, const

_VARIANCE = const(0)  # at the last reset, and from sleeps
_HOURS = const(1)  # since then
_NET = const(2)  # change of SOC since then
_RESTED_S = const(3)


class Coulomb(Tracker):
    def __init__(self, config: Config, window: Window) -> None:
        self.count = array("f", (0, 0, 0, 0))
        super().__init__(config, window)

    def learnt(self) -> "list[memoryview]":
        return super().learnt() + [memoryview(self.count)]

    def restart(self, sigma: float) -> None:
        self.count[_VARIANCE] = sigma * sigma
        self.count[_HOURS] = self.count[_NET] = 0

    def wake(self, slept_s: int) -> None:
        super().wake(slept_s)
        self.count[_RESTED_S] = self.count[_RESTED_S] + slept_s if slept_s < slots.UNKNOWN_SLEEP else 0

    def variance(self) -> float:
        count = self.count
        by_offset = self.table["offset_sigma_c"] * count[_HOURS]
        by_capacity = self.window.fraction(slots.SOH_SIGMA) * count[_NET]
        return float(min(count[_VARIANCE] + by_offset * by_offset + by_capacity * by_capacity, 0.09))

    def widen(self, variance: float) -> None:
        self.count[_VARIANCE] = min(self.count[_VARIANCE] + variance, 0.09)

    def lost(self, gap: float) -> bool:
        """Under load the voltage is not trusted at all. At rest, one that rules the count out will replace it."""
        if self.count[_RESTED_S] >= self.table["rest_s"]:
            self.widen(gap * gap + self.variance())
        return False

    def predict(self) -> None:
        count, window = self.count, self.window
        count[_HOURS] += window.seconds / 3600
        count[_NET] += window.moved
        resting = window.throughput < self.table["rest_c"] * window.seconds / 3600
        count[_RESTED_S] = min(count[_RESTED_S] + window.seconds, self.table["rest_s"]) if resting else 0

    def correct(self) -> None:
        if self.count[_RESTED_S] >= self.table["rest_s"]:
            mean, sigma = self.survey(0.0)
            sigma *= self.table["reset_noise"]
            if sigma * sigma < self.variance():
                self.window.move_soc(mean - self.window.soc())
                self.restart(sigma)


class Estimator(Bank):
    Filter = Coulomb
