"""The SOC particle filter (Schwunk, 2.4) of one cell.

The count moves the particles at every step. Once a window, they are weighed by the model's mean residual:

    residual_k = residual + OCV(surface) - OCV(surface + soc_k - soc)

The Cauchy width is the model's error as the cell file records it. That error changes only as the SOC moves
or time passes, so a window is a fraction of one independent measurement, and its likelihood is raised to
that fraction:

    evidence = |change of SOC| / span + time / memory

    SOC, evidence       Q24
    voltages            16 uV
    sigma               Q16, at most 1/4
"""

from bms_core.arithmetic import clip, mul_div, square_root
from bms_core.estimates import ONE, SOC_END, SOC_ZERO
from bms_core.pf.cloud import Cloud, Workspace
from bms_core.pf.drift import Drift
from bms_core.pf.soh import SohFilter
from bms_core.pf.window import Windows
from bms_core.viper import Config, const, micropython, ptr16, ptr32

_ZERO = const(1 << 29)
_SOC_END = const(5 << 22)
_MIDDLE = const(1 << 14)
_OUTLIER = const(3)  # sigmas

# Modes.
_LOCATE = const(0)  # SOC unknown: go where the voltage points, so that the model's parameters are about right
_SPREAD = const(1)  # spread the particles over every SOC that the voltage allows
_CHECK = const(2)  # SOC given, or kept through a sleep: test it against the voltage
_TRACK = const(3)


@micropython.viper
def _residuals(
    work: ptr32, values: ptr16, ocv: ptr32, count: int, centre: int, surface: int, scale: int, seen: int
) -> object:
    """`scale` is the SOC for each unit of u, Q24 times 4, below 2**16."""
    seen += _ZERO
    for k in range(count):
        x = surface + (((values[k] - centre) * scale) >> 2)
        if x < 0:
            x = 0
        if x >= _SOC_END:
            x = _SOC_END - 1
        point = x >> 16
        low = ocv[point]
        work[k] = seen - low - (((ocv[point + 1] - low) * ((x & 0xFFFF) >> 4)) >> 12)
    return None


class SocFilter:
    SAVED = ("cloud", "drift", "soh", "mode", "doubt", "added")

    def __init__(self, own: Config, workspace: Workspace, windows: Windows, cell: int, known: bool) -> None:
        self.own = own
        self.windows = windows
        self.model = windows.model
        self.estimates = windows.model.estimates
        self.cell = cell
        self.cloud = Cloud(workspace, own["soc_shape"])
        self.drift = Drift(own)
        self.soh = SohFilter(own, workspace, self.estimates, cell)
        self.mode = _CHECK if known else _LOCATE
        self.checked = False  # against the voltage, since the last boot or sleep
        self.doubt = 0  # evidence that the voltage and the cloud cannot both be right
        self.added = 0  # variance that the count has added since the last resampling, Q32
        self.offset_change = 0  # what the last job found, for the estimator to collect
        self.pending = False  # a window has closed and waits to be weighed
        self.seen = self.surface = self.error = self.evidence = self.throughput = 0
        if known:
            self._publish()

    def wake(self, slept_s: int) -> None:
        self.windows.close(self.cell)
        self.checked = self.pending = False
        if self.mode < _CHECK:
            self.mode = _LOCATE
            return
        self.mode = _CHECK
        lost = min(self.own["wake_sigma"] + mul_div(max(slept_s, 0), self.own["sleep_sigma"], 86400), 1 << 14)
        self.drift.widen(lost * lost)
        self.added = min(self.added + lost * lost, self.drift.zz)
        self._publish()

    def work(self) -> bool:
        """Do the most urgent job, if any is due: no step has time for more than one."""
        if self.pending:
            self._weigh()
        elif self.cloud.degenerate:
            self.cloud.resample(clip(mul_div(self.added, 4096, self.drift.zz), self.own["jitter"], 4096))
            self.added = 0
        elif self.mode == _TRACK and self.soh.work():
            pass
        elif self.windows.length(self.cell) >= self.own["window_steps"][self.mode]:
            self._close_window()
        else:
            return False
        return True

    def _close_window(self) -> None:
        window = self.windows
        model = self.model
        own = self.own
        window.close(self.cell)
        ms = window.steps * own["step_ms"]
        if self.mode >= _CHECK:
            before = self.drift.zz
            charge = mul_div(window.moved, ONE, self.soh.inverse)
            self.drift.predict(ms, charge, window.throughput, self.soh.variance)
            self.added = min(self.added + max(self.drift.zz - before, 0), self.drift.zz)
            self._publish()
        if not window.samples:
            return
        self.surface = model.surface[self.cell]
        self.seen = model.ocv_at(self.surface) + window.residual
        self.error = window.error + own["sensor_error"]
        self.throughput = window.throughput
        self.evidence = min(mul_div(abs(window.moved), ONE, own["span"]) + mul_div(ms, ONE, own["memory_ms"]), ONE)
        if self.mode == _LOCATE:
            self.estimates.soc[self.cell] = model.soc_at(self.cell, self.seen)
            self.mode = _SPREAD
        elif self.mode == _SPREAD:
            self._spread()
        else:
            self._test(window.residual, ms)

    def _spread(self) -> None:
        model = self.model
        cloud = self.cloud
        soc = self.estimates.soc
        reach = 4 * self.error
        high = model.soc_at(self.cell, self.seen + reach)
        low = min(model.soc_at(self.cell, self.seen - reach), high - (ONE >> 8))
        rising = cloud.count
        if high == SOC_ZERO + ONE:
            # Packs often start straight off the charger, so full has a chance of its own.
            rising = max(mul_div(rising, high - low, high - low + self.own["full_odds"]), rising >> 2)
        cloud.spread_evenly(rising)
        mean = low + mul_div(high - low, cloud.centre + (2 << 15), 4 << 15)
        sigma = mul_div(high - low, cloud.spread, 4 << 19)
        self.surface += mean - soc[self.cell]
        soc[self.cell] = mean
        self.drift.restart(sigma * sigma)
        self.soh.forget()
        self.added = self.doubt = self.throughput = 0
        self.evidence = ONE
        self.pending = True

    def _test(self, residual: int, ms: int) -> None:
        """Start afresh if the voltage rules the whole cloud out, and has for long enough to be believed."""
        model = self.model
        own = self.own
        error = self.error
        # Full and empty are far sharper than the model's error, and may last only moments.
        full = residual > 2 * error and self.seen - 2 * error > own["full_ocv"]
        empty = residual < -2 * error and self.seen + 2 * error < own["empty_ocv"]
        if full or (empty and abs(model.counter.rate) < own["empty_rate"]):
            self.evidence = max(self.evidence, min(mul_div(ms, ONE, own["end_memory_ms"]), ONE))
        reach = _OUTLIER * self.estimates.soc_sigma[self.cell]
        if residual > 0:
            outside = self.seen - _OUTLIER * error > model.ocv_at(self.surface + reach)
        else:
            outside = self.seen + _OUTLIER * error < model.ocv_at(self.surface - reach)
        self.doubt = self.doubt + self.evidence if outside else 0
        if outside and self.mode == _CHECK:
            self.model.history.forget_hysteresis()
            self.mode = _LOCATE
        elif self.doubt > own["patience"]:
            # The count has led the filter astray, so it knows less of the causes than it thought.
            self.soh.widen(own["soh_variance"] >> 1)
            self.drift.bb = own["offset_variance"]
            self.drift.bg = self.doubt = 0
            self.mode = _LOCATE
        else:
            self.pending = True

    def _weigh(self) -> None:
        own = self.own
        cloud = self.cloud
        drift = self.drift
        cell = self.cell
        sigma = square_root(drift.zz)
        scale = min((sigma << 10) // cloud.spread, 0xFFFF)
        centre = _MIDDLE + (cloud.centre >> 4)
        work = cloud.workspace.work
        _residuals(work, cloud.values, self.model.ocv, cloud.count, centre, self.surface, scale, self.seen)
        cloud.weigh(self.error * own["width"] >> 8, (self.evidence >> 10) * own["power"] >> 14)
        change = mul_div(cloud.shift, sigma, 256)
        variance = drift.zz
        covariance = drift.zg
        self.offset_change = drift.correct(change, cloud.removed)
        if self.mode != _SPREAD:
            self.soh.gather(self.throughput, change, variance - drift.zz, covariance - drift.zg)
        soc = self.estimates.soc
        soc[cell] = clip(soc[cell] + change, 0, SOC_END - 1)
        if 4 * min(self.added, drift.zz >> 1) > drift.zz:
            cloud.degenerate = 1
        # The residuals of the steps since the window closed were taken at the SOC before this correction.
        self.windows.drop_samples(cell)
        self.mode = _TRACK
        self.pending = False
        self.checked = True
        self._publish()

    def _publish(self) -> None:
        self.estimates.soc_sigma[self.cell] = square_root(self.drift.zz + self.own["floor_variance"]) << 8
