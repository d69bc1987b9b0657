"""The life of one cell's filter: finding the SOC at a start, checking it after a sleep, and giving it up when lost.

The papers leave these to the reader, and every float estimator does them alike. A subclass is the method itself.
"""

from array import array
from math import sqrt

from bms_core import slots
from bms_core.estimators.window import VOLT, Window
from bms_core.ocv import soc_at
from bms_core.viper import Config, const, words

_OUTLIER = const(3)  # sigmas
_GRID = const(24)
_FAR = 0.06
_RESTING_C = 0.05
_UNSEEN_C = 0.25  # what may be flowing while the current is not read
_SMOOTHING_S = 120.0

# Modes.
_LOCATE = const(0)  # SOC unknown: go where the voltage points, so that the model's parameters are about right
_SURVEY = const(1)  # weigh every SOC that the voltage allows
_CHECK = const(2)  # SOC given, or kept through a sleep: test it against the voltage
_TRACK = const(3)

_DISTRUST = const(0)  # independent measurements that have ruled the estimate out
_AGEING = const(1)  # the sigma of SOH that the growth of resistance has stood for so far
_ERROR_V = const(2)  # the model's, smoothed


class Tracker:
    def __init__(self, config: Config, window: Window) -> None:
        self.table: Config = config["estimator"]
        self.window = window
        self.mode = words([_LOCATE if config["initial_soc"] is None else _CHECK])
        self.own = array("f", (0, 0, 0))
        self.restart(self.table["given_sigma"])
        if self.table["learns_soh"]:
            window.show_sigma(slots.SOH_SIGMA, self.table["soh_sigma"])

    def restart(self, sigma: float) -> None:
        """Forget the past: the SOC on the bus is known to this sigma."""
        raise NotImplementedError

    def predict(self) -> None:
        """Grow the uncertainty by what was counted in the window."""
        raise NotImplementedError

    def correct(self) -> None:
        """Take in the window's voltage, and move the SOC."""
        raise NotImplementedError

    def variance(self) -> float:
        raise NotImplementedError

    def widen(self, variance: float) -> None:
        raise NotImplementedError

    def doubt_soh(self, variance: float) -> None:
        """Capacity fades as resistance grows, so the SOH is less well known than it was."""
        self.window.show_sigma(slots.SOH_SIGMA, sqrt(self.window.fraction(slots.SOH_SIGMA) ** 2 + variance))

    def learnt(self) -> "list[memoryview]":
        return [memoryview(self.mode), memoryview(self.own)]

    def tracking(self) -> bool:
        return self.mode[0] == _TRACK

    def wake(self, slept_s: int) -> None:
        self.window.discard()
        if self.mode[0] < _CHECK:
            self.mode[0] = _LOCATE
            return
        self.mode[0] = _CHECK
        lost = self.table["wake_sigma"]
        if slept_s < slots.UNKNOWN_SLEEP:
            lost += min(self.table["sleep_sigma"] * slept_s / 86400, 0.125)
        self.widen(lost * lost)
        self._publish()

    def take_turn(self) -> bool:
        """Work on the window if it is full. Says whether the next cell may have a turn."""
        window = self.window
        mode = self.mode[0]
        if window.steps() < self.table["window_steps"][mode]:
            return mode == _TRACK and not window.bus[slots.READY]
        measured = window.close()
        if measured:
            share = min(window.seconds / _SMOOTHING_S, 1.0) if mode >= _CHECK and self.own[_ERROR_V] else 1.0
            self.own[_ERROR_V] += share * (window.error_v - self.own[_ERROR_V])
        if mode >= _CHECK:
            self.predict()
            if measured:
                self._track()
            elif window.bus[slots.CURRENT_AGE]:
                more = _UNSEEN_C * window.seconds / 3600
                self.widen(more * (2 * sqrt(self.variance()) + more))
        elif measured and mode == _LOCATE:
            window.move_soc(min(max(self._soc_for(window.seen_v), 0.0), 1.0) - window.soc())
            self.mode[0] = _SURVEY
        elif measured:
            mean, sigma = self.survey(self.table["full_odds"])
            window.move_soc(mean - window.soc())
            self.restart(sigma)
            self.mode[0] = _TRACK
        if self.mode[0] >= _CHECK:
            self._publish()
        return True

    def count_variance(self) -> float:
        """What the window's count adds to the variance of the SOC."""
        table, window = self.table, self.window
        capacity_sigma = table["capacity_share"] * window.fraction(slots.SOH_SIGMA)
        by_charge = (table["count_sigma"] ** 2 + capacity_sigma**2) * window.throughput
        return float(by_charge + table["drift_sigma"] ** 2 * window.seconds / 3600)

    def evidence(self) -> float:
        """The window's worth in independent measurements. The model's error changes only with SOC and time."""
        return float(abs(self.window.moved) / self.table["span"] + self.window.seconds / self.table["memory_s"])

    def survey(self, full_odds: float) -> "tuple[float, float]":
        """The mean and sigma of the SOC from this window's voltage alone. Full has a chance of its own."""
        window = self.window
        reach_v = 4 * window.error_v
        high = min(max(self._soc_for(window.seen_v + reach_v), 0.004), 1.0)
        low = min(max(self._soc_for(window.seen_v - reach_v), 0.0), high - 0.004)
        lag = window.place - window.soc()
        total = first = second = 0.0
        for k in range(_GRID + int(high == 1.0)):
            below = (high - low) * max(_GRID - 0.5 - k, 0.0) / _GRID
            miss = (window.seen_v - window.ocv(high - below + lag)) / window.error_v
            weight = (full_odds if k == _GRID else (high - low) / _GRID) / (1 + miss * miss / 3.4) ** 3
            total += weight
            first += weight * below
            second += weight * below * below
        first /= total
        return high - first, sqrt(max(second / total - first * first, 1e-6))

    def lost(self, gap: float) -> bool:
        """The voltage puts the SOC this far beyond the estimate's reach. Widen that; give it up if it stays so."""
        window = self.window
        evidence = self.evidence()
        full = window.seen_v - 2 * window.error_v > window.ocv(0.97)
        if full or (window.seen_v + 2 * window.error_v < window.ocv(0.04) and not self._draining()):
            evidence = max(evidence, window.seconds / self.table["end_memory_s"])
        self.own[_DISTRUST] = min(self.own[_DISTRUST] + evidence, 8.0)
        self.widen(min(2 * evidence, 2.0) * (self.variance() + self.table["floor_sigma"] ** 2))
        return gap > _FAR and self.own[_DISTRUST] > self.table["patience"]

    def _track(self) -> None:
        gap = self._gap()
        if gap <= 0:
            self.own[_DISTRUST] = 0
        elif self.mode[0] == _CHECK or self.lost(gap):
            self.own[_DISTRUST] = 0
            self.mode[0] = _LOCATE
            return
        self.mode[0] = _TRACK
        self.correct()
        ageing = min(self.table["fade"] * (self.window.growth() - self.table["usual_growth"]), 0.15)
        if self.table["learns_soh"] and ageing > self.own[_AGEING] + 0.005:
            self.doubt_soh(ageing * ageing - self.own[_AGEING] ** 2)
            self.own[_AGEING] = ageing

    def _gap(self) -> float:
        window = self.window
        residual_v = window.seen_v - window.ocv(window.place)
        if abs(residual_v) < 2 * window.error_v:
            return 0.0
        if residual_v > 0:
            gap = self._soc_for(window.seen_v - _OUTLIER * window.error_v) - window.soc()
        else:
            # A cell that is being drained can look empty long before it is, above all in the cold.
            reach_v = _OUTLIER * window.error_v * (2 if self._draining() else 1)
            gap = window.soc() - self._soc_for(window.seen_v + reach_v)
        # The widening must not by itself end the doubt that caused it.
        return gap - (1 if self.own[_DISTRUST] > 1 else _OUTLIER) * window.fraction(slots.SOC_SIGMA)

    def _draining(self) -> bool:
        bus = self.window.bus
        return min(bus[slots.RATE], bus[slots.FIRST_LAG + 1]) - slots.ZERO < -4096 * _RESTING_C

    def _soc_for(self, ocv_v: float) -> float:
        window = self.window
        surface = (soc_at(window.table, round(ocv_v / VOLT)) - slots.SOC_ZERO) / slots.ONE
        return float(surface - window.place + window.soc())

    def _publish(self) -> None:
        # Part of the model's error never averages out.
        bias = min(self.table["bias_per_v"] * self.own[_ERROR_V], 0.02)
        self.window.show_sigma(slots.SOC_SIGMA, sqrt(self.variance() + self.table["floor_sigma"] ** 2 + bias * bias))
