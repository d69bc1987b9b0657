"""The SOC particle filter (Schwunk, 2.4) of one cell.

The count moves the particles at every step. Once a window, they are weighed by the model's mean residual:

    residual_k = residual + OCV(surface) - OCV(surface + soc_k - soc)

The Cauchy width is the model's error as the cell file records it. That error changes only as the SOC moves
or time passes, so a window is a fraction of one independent measurement, and its likelihood is raised to
that fraction:

    evidence = |change of SOC| / span + time / memory / (1 + (stay / 4)**2)

`stay` is the evidence that time alone has given near this SOC. It keeps a long rest from being taken for
ever more proof.

The work is cut into jobs, so that no step need do more than one.

    SOC, evidence       Q24
    voltages            16 uV
    sigma               Q16, at most 1/4
"""

from bms_core.arithmetic import clip, mul_div, square_root
from bms_core.ocv import ocv_at, soc_at
from bms_core.pf.cloud import Cloud
from bms_core.pf.drift import Drift
from bms_core.pf.soh import SohFilter
from bms_core.pf.window import empty, shift_residuals
from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_ONE = const(1 << 24)
_SOC_ZERO = const(1 << 21)
_SOC_END = const(5 << 22)
_UNKNOWN_SLEEP = const(1 << 29)
_SLEPT = const(3)
_CURRENT_AGE = const(5)
_RATE = const(11)
_FIRST_LAG = const(13)
_SOC = const(4)
_SOC_SIGMA = const(5)
_SOH = const(6)
_SURFACE = const(23)
_SURFACE_OFFSET = const(24)
_OCV = const(26)

# Slots of the window.
_STEPS = const(0)
_NET = const(1)
_THROUGHPUT = const(2)
_SAMPLES = const(3)
_RESIDUALS = const(4)
_ERRORS = const(5)

_OUTLIER = const(3)  # sigmas
_RESTING = const(205)  # C/20
_QUARTER_C_MS = const(220)  # in which C/4 moves 2**-16
_FAR = const(1 << 20)  # 6 points

# Modes.
_LOCATE = const(0)  # SOC unknown: go where the voltage points, so that the model's parameters are about right
_SCATTER = const(1)  # spread the particles over every SOC that the voltage allows
_CHECK = const(2)  # SOC given, or kept through a sleep: test it against the voltage
_TRACK = const(3)

# Jobs.
_IDLE = const(0)
_WEIGH = const(1)
_TOTAL = const(2)
_SETTLE = const(3)
_RESAMPLE = const(4)
_LEVEL = const(5)

_MODE = const(0)
_SOC_VARIANCE = const(1)  # Drift's Pzz
_ADDED = const(2)  # how much of that has come from the count since the last resampling
_DISTRUST = const(3)  # evidence that the voltage and the cloud cannot both be right
_STAY = const(4)  # Q22
_JOB = const(5)
_SEEN = const(6)  # of the window in hand: the OCV that the voltage implies, plus _ZERO
_PLACE = const(7)  # the surface SOC that it is to be compared with, plus _ZERO
_MEAN_ERROR = const(8)
_EVIDENCE = const(9)
_CARRIED = const(10)  # its throughput
_SWUNG = const(11)  # its net change of SOC, plus _ZERO
_CHANGE = const(12)  # what its weighing did to the mean, plus _ZERO
_CELL_ROW = const(13)
_WINDOW_STEPS = const(14)  # for each mode
_STEP_MS = const(18)
_SPAN = const(19)
_MEMORY_MS = const(20)
_END_MEMORY_MS = const(21)
_WIDTH = const(22)  # Q8
_POWER = const(23)
_JITTER = const(24)
_PATIENCE = const(25)
_SENSOR_ERROR = const(26)
_FULL_ODDS = const(27)
_FULL_OCV = const(28)
_EMPTY_OCV = const(29)
_FLOOR_VARIANCE = const(30)
_WAKE_SIGMA = const(31)
_SLEEP_SIGMA = const(32)  # for each day
_NAMES = (
    "step_ms span memory_ms end_memory_ms width power jitter patience sensor_error full_odds full_ocv empty_ocv "
    "floor_variance wake_sigma sleep_sigma"
)


@micropython.viper
def _publish(bus: ptr32, own: ptr32, variance: int) -> object:
    if variance > own[_SOC_VARIANCE]:
        own[_ADDED] = own[_ADDED] + variance - own[_SOC_VARIANCE]
    if own[_ADDED] > variance:
        own[_ADDED] = variance
    own[_SOC_VARIANCE] = variance
    # Part of the model's error never averages out: count a point of SOC for each 32 mV of it, up to 2 points.
    bias = own[_MEAN_ERROR] // 3
    if bias > 1311:
        bias = 1311
    bus[own[_CELL_ROW] + _SOC_SIGMA] = int(square_root(variance + own[_FLOOR_VARIANCE] + bias * bias)) << 8
    return None


@micropython.viper
def _disagreement(bus: ptr32, own: ptr32, ocv: ptr32, residual: int, ms: int) -> int:
    """How far the nearest SOC that the window allows lies beyond the cloud.

    A window that shows a full or an empty cell counts for more, as those are sharp and may be brief.
    """
    error = own[_MEAN_ERROR]
    seen = own[_SEEN] - _ZERO
    if residual > 2 * error:
        at_end = int(seen - 2 * error > own[_FULL_OCV])
        gap = int(soc_at(ocv, seen - _OUTLIER * error)) - (own[_PLACE] - _ZERO)
    elif residual < -2 * error:
        at_end = int(seen + 2 * error < own[_EMPTY_OCV])
        # A cell that is being drained can look empty long before it is, above all in the cold.
        if bus[_RATE] < _ZERO - _RESTING or bus[_FIRST_LAG + 1] < _ZERO - _RESTING:
            error <<= 1
            at_end = 0
        gap = own[_PLACE] - _ZERO - int(soc_at(ocv, seen + _OUTLIER * error))
    else:
        return 0
    if at_end:
        own[_EVIDENCE] = int(clip(mul_div(ms, _ONE, own[_END_MEMORY_MS]), own[_EVIDENCE], _ONE))
    return gap - _OUTLIER * bus[own[_CELL_ROW] + _SOC_SIGMA]


class SocFilter:
    def __init__(self, config: Config, row: int, ocv: ptr32, window: ptr32, cloud: Cloud, soh: SohFilter) -> None:
        table = config["estimator"]
        self.ocv = ocv
        self.window = window
        self.cloud = cloud
        self.soh = soh
        self.drift = Drift(table)
        start = [_LOCATE if config["initial_soc"] is None else _CHECK, table["start_variance"]]
        start += [0] * (_CELL_ROW - len(start)) + [row] + list(table["window_steps"])
        self.own = words(start + [table[name] for name in _NAMES.split()])

    def learnt(self) -> "list[memoryview]":
        return [memoryview(self.own)[:_CELL_ROW], memoryview(self.cloud.own)] + self.drift.learnt() + self.soh.learnt()

    @micropython.viper
    def wake(self, bus: ptr32) -> object:
        own = ptr32(self.own)
        empty(self.window)
        if own[_JOB] < _RESAMPLE:
            own[_JOB] = _IDLE
        if own[_MODE] < _CHECK:
            own[_MODE] = _LOCATE
            return None
        own[_MODE] = _CHECK
        lost = own[_WAKE_SIGMA]
        if bus[_SLEPT] < _UNKNOWN_SLEEP:
            lost += int(clip(mul_div(bus[_SLEPT], own[_SLEEP_SIGMA], 86400), 0, 1 << 13))
        return _publish(bus, own, self.drift.widen(lost * lost))

    @micropython.viper
    def work(self, bus: ptr32) -> int:
        """Do the most urgent job, if any is due, and say whether the SOC has been found or checked."""
        own = ptr32(self.own)
        if own[_JOB] == _WEIGH:
            sigma = int(square_root(own[_SOC_VARIANCE])) << 8
            width = (own[_MEAN_ERROR] * own[_WIDTH]) >> 8
            power = ((own[_EVIDENCE] >> 10) * own[_POWER]) >> 14
            self.cloud.weigh(self.ocv, _SOC_END, own[_PLACE] - _ZERO, sigma, own[_SEEN] - _ZERO, width, power)
            own[_JOB] = _TOTAL
        elif own[_JOB] == _TOTAL:
            own[_CHANGE] = int(self.cloud.total(int(square_root(own[_SOC_VARIANCE])) << 8)) + _ZERO
            own[_JOB] = _SETTLE
        elif own[_JOB] == _SETTLE:
            self._settle(bus, own)
        elif own[_JOB] == _RESAMPLE:
            self.cloud.resample(clip(mul_div(own[_ADDED], 4096, own[_SOC_VARIANCE]), own[_JITTER], 4096))
            own[_ADDED] = 0
            own[_JOB] = _LEVEL
        elif own[_JOB] == _LEVEL:
            self.cloud.level()
            own[_JOB] = _IDLE
        elif own[_MODE] == _TRACK and int(self.soh.work(bus)):
            pass
        elif ptr32(self.window)[_STEPS] >= own[_WINDOW_STEPS + own[_MODE]]:
            self._close_window(bus, own, self.window)
        return int(own[_MODE] == _TRACK)

    @micropython.viper
    def _close_window(self, bus: ptr32, own: ptr32, window: ptr32) -> object:
        row = own[_CELL_ROW]
        ms = window[_STEPS] * own[_STEP_MS]
        moved = window[_NET] - _ZERO
        own[_SWUNG] = window[_NET]
        own[_CARRIED] = window[_THROUGHPUT]
        if own[_MODE] >= _CHECK:
            charge = mul_div(moved, bus[row + _SOH], _ONE)
            _publish(bus, own, self.drift.predict(ms, charge, own[_CARRIED], self.soh.variance()))
        if window[_SAMPLES] == 0:
            if bus[_CURRENT_AGE] and own[_MODE] >= _CHECK:
                self._lose_count(bus, ms)
            return empty(window)
        residual = (window[_RESIDUALS] - _ZERO) // window[_SAMPLES]
        own[_MEAN_ERROR] = window[_ERRORS] // window[_SAMPLES] + own[_SENSOR_ERROR]
        own[_SEEN] = bus[row + _OCV] + residual + _ZERO
        own[_PLACE] = bus[row + _SURFACE] + _ZERO
        empty(window)
        if own[_MODE] < _CHECK:
            return self._find(bus, own, self.ocv)
        if moved < 0:
            moved = 0 - moved
        stay = own[_STAY] >> 20  # Q2
        evidence = int(mul_div(ms, _ONE >> 4, own[_MEMORY_MS])) // (16 + ((stay * stay) >> 4))  # Q16
        moved = int(mul_div(moved, 1 << 16, own[_SPAN]))
        stay = own[_STAY] + (evidence << 6)
        own[_STAY] = int(clip(stay - int(mul_div(stay, moved, 1 << 14)), 0, 1 << 28))
        evidence = (evidence + moved) << 8
        if evidence > _ONE:
            evidence = _ONE
        own[_EVIDENCE] = evidence
        gap = int(_disagreement(bus, own, self.ocv, residual, ms))
        if gap > 0:
            return self._distrust(bus, own, gap)
        own[_DISTRUST] = 0
        own[_JOB] = _WEIGH
        return None

    def _lose_count(self, bus: ptr32, ms: int) -> None:
        """Without a current reading, the sigma grows as if C/4 might be flowing."""
        more = ms // _QUARTER_C_MS + 1
        _publish(bus, self.own, self.drift.widen(more * (2 * square_root(self.own[_SOC_VARIANCE]) + more)))

    @micropython.viper
    def _distrust(self, bus: ptr32, own: ptr32, gap: int) -> object:
        """The voltage rules the cloud out. Widen it; give it up if it is far out and stays so, or has just woken."""
        own[_DISTRUST] = int(clip(own[_DISTRUST] + own[_EVIDENCE], 0, 8 * _ONE))
        if own[_MODE] == _CHECK or (gap > _FAR and own[_DISTRUST] > own[_PATIENCE]):
            self.drift.restart()
            self.soh.forget(0)
            own[_DISTRUST] = 0
            own[_MODE] = _LOCATE
            return None
        # Whatever led the count astray is less well known than it seemed.
        share = own[_EVIDENCE] >> 12
        self.drift.doubt(share)
        self.soh.doubt(share)
        _publish(bus, own, self.drift.widen(mul_div(own[_SOC_VARIANCE] + own[_FLOOR_VARIANCE], share, 2048)))
        own[_JOB] = _WEIGH
        return None

    @micropython.viper
    def _find(self, bus: ptr32, own: ptr32, ocv: ptr32) -> object:
        """Find the SOC from the voltage alone, in two windows."""
        row = own[_CELL_ROW]
        seen = own[_SEEN] - _ZERO
        lag = bus[row + _SURFACE_OFFSET] - _ZERO
        if own[_MODE] == _LOCATE:
            bus[row + _SOC] = int(clip(int(soc_at(ocv, seen)) - lag, _SOC_ZERO, _SOC_ZERO + _ONE))
            own[_MODE] = _SCATTER
            return None
        reach = 4 * own[_MEAN_ERROR]
        high = int(clip(int(soc_at(ocv, seen + reach)) - lag, _SOC_ZERO + (_ONE >> 8), _SOC_ZERO + _ONE))
        low = int(clip(int(soc_at(ocv, seen - reach)) - lag, _SOC_ZERO, high - (_ONE >> 8)))
        # Packs often start straight off the charger, so full has a chance of its own.
        mean = low + int(self.cloud.spread_evenly(high - low, own[_FULL_ODDS] * int(high == _SOC_ZERO + _ONE)))
        sigma = int(self.cloud.deviation(high - low)) >> 8
        bus[row + _SOC] = mean
        own[_PLACE] = mean + lag + _ZERO
        self.drift.restart()
        _publish(bus, own, self.drift.widen(sigma * sigma))
        own[_ADDED] = 0
        own[_EVIDENCE] = _ONE
        own[_JOB] = _WEIGH
        return None

    @micropython.viper
    def _settle(self, bus: ptr32, own: ptr32) -> object:
        cloud = self.cloud
        row = own[_CELL_ROW]
        before = own[_SOC_VARIANCE]
        change = own[_CHANGE] - _ZERO
        bus[row + _SOC] = int(clip(bus[row + _SOC] + change, 0, _SOC_END - 1))
        removed = cloud.removed()
        gain = self.drift.correct(bus, change, removed)
        added = own[_ADDED]
        _publish(bus, own, self.drift.widen(0))
        if own[_MODE] != _SCATTER:
            self.soh.gather(own[_SWUNG] - _ZERO, own[_CARRIED], change, mul_div(before, removed, _ONE), gain)
        own[_JOB] = _RESAMPLE * (int(cloud.degenerate()) | int(added > own[_SOC_VARIANCE] >> 2))
        own[_MODE] = _TRACK
        # The residuals of the steps since the window closed were taken at the SOC before this correction.
        surface = bus[row + _SURFACE]
        return shift_residuals(self.window, int(ocv_at(self.ocv, surface)) - int(ocv_at(self.ocv, surface + change)))
