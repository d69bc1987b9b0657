"""The particle filter in float32, much as published: Schwunk's pair for SOC and capacity, or Zahid's for the SOC.

    soc_k += noise          weight_k *= likelihood(seen - OCV(place + soc_k)) ** evidence
    soh_k += noise          weight_k *= Cauchy(change of SOC - charge / soh_k)              once an epoch

The likelihood is Cauchy's (Schwunk) or Gauss's (Zahid). Its width comes from the cell file, and the power keeps
successive errors, which are alike, from counting as independent.
"""

from array import array
from math import exp, sqrt

from bms_core import slots
from bms_core.estimators.bank import Bank
from bms_core.estimators.epoch import LEAST_SOH, MOST_SOH, Epoch
from bms_core.estimators.particles import Particles
from bms_core.estimators.tracker import Tracker
from bms_core.estimators.window import Window
from bms_core.viper import Config, const

_SOH_FLOOR_VARIANCE = 0.01**2

_VARIANCE = const(0)
_SINCE_S = const(1)  # the last resampling
_STAY = const(2)  # the evidence that time alone has given near this SOC


class Pf32(Tracker):
    def __init__(self, config: Config, window: Window) -> None:
        table = config["estimator"]
        self.socs = Particles(table["particles"], table["seeds"][window.cell])
        self.sohs = Particles(table["particles"], table["seeds"][config["cells"] + window.cell])
        self.sohs.scatter(table["soh_sigma"])
        self.epoch = Epoch(table, window)
        self.state = array("f", (0, 0, 0))
        super().__init__(config, window)

    def learnt(self) -> "list[memoryview]":
        own = [memoryview(self.state), memoryview(self.epoch.own)]
        return super().learnt() + own + self.socs.learnt() + self.sohs.learnt()

    def restart(self, sigma: float) -> None:
        self.socs.scatter(sigma)
        self.state[_VARIANCE] = sigma * sigma
        self.state[_SINCE_S] = self.state[_STAY] = 0
        self.epoch.begin(sigma * sigma)

    def wake(self, slept_s: int) -> None:
        super().wake(slept_s)
        self.epoch.wake(slept_s, self.variance())

    def variance(self) -> float:
        return self.state[_VARIANCE]

    def widen(self, variance: float) -> None:
        if self.state[_VARIANCE] < 0.09:
            self.socs.diffuse(sqrt(variance))
            self.state[_VARIANCE] += variance

    def doubt_soh(self, variance: float) -> None:
        self.sohs.diffuse(sqrt(variance))
        self.window.show_sigma(slots.SOH_SIGMA, sqrt(self.sohs.variance() + _SOH_FLOOR_VARIANCE))

    def predict(self) -> None:
        self.widen(self.count_variance())
        self.state[_SINCE_S] += self.window.seconds
        self.epoch.count()

    def correct(self) -> None:
        table, window, socs, state = self.table, self.window, self.socs, self.state
        by_soc = abs(window.moved) / table["span"]
        by_time = (self.evidence() - by_soc) / (1 + state[_STAY] ** 2 / 16)
        state[_STAY] = (state[_STAY] + by_time) * exp(-4 * by_soc)
        alive = socs.weigh(self._likelihoods(min(by_soc + by_time, 1.0)))
        change = socs.centre()
        state[_VARIANCE] = socs.variance()
        if state[_SINCE_S] >= table["resample_s"] if table["resample_s"] else alive < 0.5:
            socs.resample(table["residual"])
            socs.centre()
            state[_SINCE_S] = 0
        window.move_soc(change)
        measured = self.epoch.end(change, state[_VARIANCE])
        if measured and table["learns_soh"]:
            self._update_capacity(*measured)

    def _likelihoods(self, evidence: float) -> "list[float]":
        window = self.window
        ocv, place, seen_v = window.ocv, window.place, window.seen_v
        width_v = self.table["likelihood_width"] * window.error_v
        misses = [((seen_v - ocv(place + soc)) / width_v) ** 2 for soc in self.socs.places]
        power = self.table["power"] * evidence
        if self.table["gaussian"]:
            # As curved at its peak as the Cauchy likelihood is, so that one tuning serves both.
            least = min(misses)
            return [exp(power * (least - miss)) for miss in misses]
        return [(1 + miss) ** -power for miss in misses]

    def _update_capacity(self, charge: float, change: float, change_variance: float) -> None:
        table, sohs = self.table, self.sohs
        soh = self.window.fraction(slots.SOH)
        width = table["epoch_noise"] ** 2 * (change_variance + 1e-6)
        sohs.weigh([1 / (1 + (change - charge / max(soh + place, 0.1)) ** 2 / width) for place in sohs.places])
        self.window.show_soh(min(max(soh + sohs.centre(), LEAST_SOH), MOST_SOH))
        sohs.resample(table["residual"])
        self.doubt_soh(table["soh_walk"] ** 2 * abs(charge))


class Estimator(Bank):
    Filter = Pf32
