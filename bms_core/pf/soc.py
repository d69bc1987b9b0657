"""The SOC particle filter (Schwunk, 2.4) of one cell.

The count moves the particles at every step. Once a window, they are weighed by the model's mean residual:

    residual_k = residual + OCV(surface) - OCV(surface + soc_k - soc)

The Cauchy width is the model's error as the cell file records it. That error changes only as the SOC moves
or time passes, so a window is a fraction of one independent measurement, and its likelihood is raised to
that fraction:

    evidence = |change of SOC| / span + time / memory / (1 + (stay / 4)**2)

`stay` is the evidence that time alone has given near this SOC. It keeps a long rest from being taken for
ever more proof.

The work is cut into jobs, so that no step need do more than one. They are bytecode, which takes a quarter of the
memory of viper and is little slower where most of the time goes into calls.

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
from bms_core.viper import Config, const, ptr32, words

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
_USABLE = const(3)
_SOC = const(4)
_SOC_SIGMA = const(5)
_SOH = const(6)
_ERROR_AT_REST = const(20)
_ERROR_RATIO = const(21)
_SURFACE = const(23)
_SURFACE_OFFSET = const(24)
_OCV = const(26)
_ETA = const(28)
_RESIDUAL = const(29)
_ERROR = const(30)

_STEPS = const(0)  # of the window
_NET = const(1)

_OUTLIER = const(3)  # sigmas
_REACH = const(4)  # sigmas that the first particles cover
_NARROWEST = const(1 << 16)
_RESTING = const(205)  # C/20
_LONG_STAY = const(4 << 22)  # three quarters of an hour at rest
_QUARTER_C_MS = const(220)  # in which C/4 moves 2**-16
_FAR = const(1 << 20)  # 6 points
_SURE = const(6871948)  # (4 points)**2: a wider cloud expects to be moved

# Modes.
_LOCATE = const(0)  # SOC unknown: go where the voltage points, so that the model's parameters are about right
_SCATTER = const(1)  # spread the particles over every SOC that the voltage allows
_CHECK = const(2)  # SOC given, or kept through a sleep: test it against the voltage
_TRACK = const(3)

# Jobs.
_IDLE = const(0)
_SURVEY = const(1)
_SPREAD = const(2)
_START = const(3)
_PREDICT = const(4)
_JUDGE = const(5)
_DISTRUST = const(6)
_WEIGH = const(7)
_TOTAL = const(8)
_CORRECT = const(9)
_GATHER = const(10)
_RESAMPLE = const(11)
_LEVEL = const(12)
_REVIEW = const(13)

_MODE = const(0)
_JOB = const(1)
_VARIANCE = const(2)  # Drift's Pzz, as last published
_ADDED = const(3)  # how much of that has come from the count since the last resampling
_AGAINST = const(4)  # evidence that the voltage and the cloud cannot both be right
_STAY = const(5)  # Q22
_CORRECTED = const(9)  # how far the voltage has lately moved the SOC
_MS = const(6)  # the rest are of the window in hand
_SWUNG = const(7)  # its net change of SOC
_CARRIED = const(8)  # its throughput
_MEAN_ERROR = const(10)
_SEEN = const(11)  # the OCV that the voltage implies
_PLACE = const(12)  # the surface SOC that it is to be compared with
_EVIDENCE = const(13)  # before it is judged: 0 if it has no good sample
_MEAN_RESIDUAL = const(14)  # until it is weighed
_CHANGE = const(14)  # what its weighing did to the mean; at a start, the top and then the span above _PLACE
_GAIN = const(15)  # Pzg / Pzz, from its correction on
_RESTED = const(15)  # before that: it is the one reading of a start at rest


class SocFilter:
    def __init__(self, table: Config, row: int, window: ptr32, cloud: Cloud, soh: SohFilter) -> None:
        self.table = table
        self.row = row
        self.window = window
        self.cloud = cloud
        self.soh = soh
        self.drift = Drift(table)
        self.own = words((_CHECK if table["given"] else _LOCATE, _IDLE, table["start_variance"]) + (0,) * 13)

    def learnt(self) -> "list[memoryview]":
        return [memoryview(self.own), memoryview(self.cloud.own), memoryview(self.drift.own)] + self.soh.learnt()

    def wake(self, bus: ptr32) -> None:
        own, table = self.own, self.table
        empty(self.window)
        if not _RESAMPLE <= own[_JOB] <= _LEVEL:
            own[_JOB] = _IDLE
        if own[_MODE] < _CHECK:
            own[_MODE] = _LOCATE
            if abs(bus[_RATE] - _ZERO) < _RESTING and bus[self.row + _USABLE]:
                # A load may start at once, and this one reading at rest says more than any under it.
                own[_SEEN] = bus[self.row + _OCV] + bus[self.row + _RESIDUAL] - _ZERO
                own[_RESTED] = 1
                self._locate(bus, own)
                own[_JOB] = _SURVEY
            return
        own[_MODE] = _CHECK
        lost = table["wake_sigma"]
        if bus[_SLEPT] < _UNKNOWN_SLEEP:
            lost += clip(mul_div(bus[_SLEPT], table["sleep_sigma"], 86400), 0, 1 << 13)
        self._publish(bus, lost * lost)

    def work(self, bus: ptr32) -> bool:
        """Do the most urgent job, if any is due, and say whether the SOC has been found or checked."""
        own = self.own
        job = own[_JOB]
        if job:
            own[_JOB] = self._jobs[job](self, bus, own)
        elif own[_MODE] == _TRACK and self.soh.work(bus):
            pass
        elif self.window[_STEPS] >= self.table["window_steps"][own[_MODE]]:
            own[_JOB] = self._close(bus, own)
        return own[_MODE] == _TRACK and own[_JOB] != _RESAMPLE  # History has work to do in the step after the first yes

    def _publish(self, bus: ptr32, more_variance: int) -> None:
        own = self.own
        variance = self.drift.widen(more_variance)
        grown = variance - own[_VARIANCE]
        added = own[_ADDED] + grown if grown > 0 else own[_ADDED]
        own[_ADDED] = added if added < variance else variance
        own[_VARIANCE] = variance
        # Part of the model's error never averages out: count a point of SOC for each 37 mV of it, up to 3 points.
        bias = own[_MEAN_ERROR]
        bias = 2 * bias // 7 if bias < 6881 else 1966
        # Where the voltage has overruled the count, either may be the one that is wrong: count half the difference.
        moved = own[_CORRECTED] >> 9
        variance += self.table["floor_variance"] + bias * bias + moved * moved
        bus[self.row + _SOC_SIGMA] = square_root(variance) << 8

    # The jobs. Each returns the next.

    def _close(self, bus: ptr32, own: ptr32) -> int:
        row = self.row
        steps, net, own[_CARRIED], samples, residuals, errors = self.window
        empty(self.window)
        own[_MS] = steps * self.table["step_ms"]
        own[_SWUNG] = net - _ZERO
        own[_EVIDENCE] = samples
        if samples:
            own[_RESTED] = 0
            own[_MEAN_RESIDUAL] = residual = (residuals - _ZERO) // samples
            own[_MEAN_ERROR] = errors // samples + self.table["sensor_error"]
            own[_SEEN] = bus[row + _OCV] + residual
            own[_PLACE] = bus[row + _SURFACE]
        if own[_MODE] >= _CHECK:
            return _REVIEW if own[_MODE] == _TRACK else _PREDICT
        if samples:
            if own[_MODE] == _SCATTER:
                return _SURVEY
            self._locate(bus, own)
        return _IDLE

    def _review(self, bus: ptr32, own: ptr32) -> int:
        """Take in what the resistance says of the capacity, and what a rest says of the sensor's offset."""
        self.soh.suspect(bus, self.drift)
        if own[_EVIDENCE] and own[_CARRIED] < own[_MS] >> 2:  # under C/19
            self.drift.rest(bus, own[_MS], mul_div(own[_SWUNG], bus[self.row + _SOH], _ONE))
        return _PREDICT

    def _predict(self, bus: ptr32, own: ptr32) -> int:
        charge = mul_div(own[_SWUNG], bus[self.row + _SOH], _ONE)
        self.drift.predict(own[_MS], charge, own[_CARRIED], self.soh.variance())
        return _JUDGE

    def _judge(self, bus: ptr32, own: ptr32) -> int:
        if not own[_EVIDENCE]:
            # Without a current reading, the sigma grows as if C/4 might be flowing.
            more = clip(own[_MS] // _QUARTER_C_MS, 0, 1 << 13) if bus[_CURRENT_AGE] else 0
            self._publish(bus, more * (2 * square_root(own[_VARIANCE]) + more))
            return _IDLE
        self._publish(bus, 0)
        stay = own[_STAY] >> 20  # Q2
        timed = mul_div(own[_MS], _ONE >> 4, self.table["memory_ms"]) // (16 + ((stay * stay) >> 4))  # Q16
        moved = mul_div(abs(own[_SWUNG]), 1 << 16, self.table["span"])
        stay = own[_STAY] + (timed << 6)
        own[_STAY] = clip(stay - mul_div(stay, moved, 1 << 14), 0, 1 << 28)
        own[_EVIDENCE] = clip(timed + moved, 0, 1 << 16) << 8
        if abs(own[_MEAN_RESIDUAL]) > 2 * own[_MEAN_ERROR]:
            return _DISTRUST
        own[_AGAINST] = 0
        return _WEIGH

    def _distrust(self, bus: ptr32, own: ptr32) -> int:
        """If the voltage rules the cloud out, widen it. Give it up if it is far out and stays so, or has just woken."""
        # The widening must not by itself end the doubt that caused it, so fewer sigmas are allowed once that is old.
        sigmas = 1 if own[_AGAINST] > _ONE else _OUTLIER
        gap = self._gap(bus, own) - sigmas * bus[self.row + _SOC_SIGMA]
        own[_AGAINST] = clip(own[_AGAINST] + own[_EVIDENCE], 0, 8 * _ONE) if gap > 0 else 0
        share = own[_EVIDENCE] >> 12
        if gap <= 0:
            if own[_STAY] > _LONG_STAY:
                # A rest adds no doubt to the count, so the cloud would stay too narrow to follow the voltage.
                self._publish(bus, mul_div(self.table["floor_variance"], share, 512))
            return _WEIGH
        if own[_MODE] == _CHECK or (gap > _FAR and own[_AGAINST] > self.table["patience"]):
            self.soh.forget(0)
            own[_AGAINST] = 0
            own[_MODE] = _LOCATE
            return _IDLE
        # Whatever led the count astray is less well known than it seemed.
        self.drift.doubt(share)
        self.soh.doubt(share)
        self._publish(bus, mul_div(own[_VARIANCE] + self.table["floor_variance"], share, 2048))
        return _WEIGH

    def _gap(self, bus: ptr32, own: ptr32) -> int:
        """How far off the nearest SOC is that the window allows.

        A window that shows a full or an empty cell counts for more, as those are sharp and may be brief.
        """
        table, error, seen = self.table, own[_MEAN_ERROR], own[_SEEN]
        if own[_MEAN_RESIDUAL] > 0:
            at_end = seen - 2 * error > table["full_ocv"]
            gap = soc_at(table["ocv"], seen - _OUTLIER * error) - own[_PLACE]
        else:
            # A cell that is being drained can look empty long before it is, above all in the cold, and
            # goes on looking so while its slowest lag relaxes.
            drained = bus[_RATE] < _ZERO - _RESTING or bus[_FIRST_LAG + 1] < _ZERO - _RESTING
            at_end = (
                not drained and bus[_FIRST_LAG + 2] > _ZERO - 3 * _RESTING and seen + 2 * error < table["empty_ocv"]
            )
            gap = own[_PLACE] - soc_at(table["ocv"], seen + (_OUTLIER * error << drained))
        if at_end:
            own[_EVIDENCE] = clip(mul_div(own[_MS], _ONE, table["end_memory_ms"]), own[_EVIDENCE], _ONE)
        return gap

    def _soc_for(self, bus: ptr32, ocv: int, low: int, high: int) -> int:
        return clip(soc_at(self.table["ocv"], ocv) - (bus[self.row + _SURFACE_OFFSET] - _ZERO), low, high)

    def _locate(self, bus: ptr32, own: ptr32) -> None:
        bus[self.row + _SOC] = self._soc_for(bus, own[_SEEN], _SOC_ZERO, _SOC_ZERO + _ONE)
        own[_MODE] = _SCATTER
        self.drift.restart()

    def _survey(self, bus: ptr32, own: ptr32) -> int:
        """Go to the middle of the SOCs that the voltage allows, to learn how good the model is there."""
        if own[_RESTED]:
            own[_MEAN_ERROR] = self._error(bus, own)
        reach = _REACH * own[_MEAN_ERROR]
        own[_CHANGE] = high = self._soc_for(bus, own[_SEEN] + reach, _SOC_ZERO + _NARROWEST, _SOC_ZERO + _ONE)
        own[_PLACE] = low = self._soc_for(bus, own[_SEEN] - reach, _SOC_ZERO, high - _NARROWEST)
        bus[self.row + _SOC] = (low + high) >> 1
        empty(self.window)
        return _SPREAD

    def _spread(self, bus: ptr32, own: ptr32) -> int:
        """The error is large at a steep end of the curve, but the flat middle is to be judged by its own."""
        if not self.window[_STEPS]:
            return _SPREAD
        reach = _REACH * self._error(bus, own)
        seen, low, high = own[_SEEN], own[_PLACE], own[_CHANGE]
        if own[_MEAN_ERROR] > reach // 3:
            own[_MEAN_ERROR] = reach // 3
        located = self._soc_for(bus, seen, low, high)
        high = self._soc_for(bus, seen + reach, located + _FAR if located + _FAR < high else high, high)
        own[_PLACE] = low = self._soc_for(bus, seen - reach, low, located - _FAR if located - _FAR > low else low)
        own[_CHANGE] = high - low
        # Packs often start straight off the charger, so full has a chance of its own.
        self.cloud.spread_evenly(high - low, self.table["full_odds"] if high == _SOC_ZERO + _ONE else 0)
        return _START

    def _error(self, bus: ptr32, own: ptr32) -> int:
        """The model's now, but for the part that a load has added since a reading at rest."""
        row = self.row
        error = bus[row + _ERROR]
        if own[_RESTED]:
            error -= mul_div(abs(bus[row + _ETA] - _ZERO), bus[row + _ERROR_RATIO], 4096)
        least = bus[row + _ERROR_AT_REST]
        sensor: int = self.table["sensor_error"]
        return (error if error > least else least) + sensor

    def _start(self, bus: ptr32, own: ptr32) -> int:
        cloud, row, window = self.cloud, self.row, self.window
        span = own[_CHANGE]
        cloud.level()
        mean = own[_PLACE] + cloud.mean_over(span) - _ZERO
        bus[row + _SOC] = clip(mean + window[_NET], 0, _SOC_END - 1)
        sigma = cloud.sigma_over(span) >> 8
        own[_PLACE] = mean + bus[row + _SURFACE_OFFSET]
        empty(window)
        self._publish(bus, sigma * sigma)
        own[_ADDED] = 0
        own[_EVIDENCE] = _ONE
        return _WEIGH

    def _weigh(self, bus: ptr32, own: ptr32) -> int:
        table = self.table
        width = (own[_MEAN_ERROR] * table["width"]) >> 8
        power = ((own[_EVIDENCE] >> 10) * table["power"]) >> 14
        self.cloud.weigh(
            table["ocv"], _SOC_END, own[_PLACE], square_root(own[_VARIANCE]) << 8, own[_SEEN], width, power
        )
        return _TOTAL

    def _total(self, bus: ptr32, own: ptr32) -> int:
        own[_CHANGE] = change = self.cloud.total(square_root(own[_VARIANCE]) << 8)
        lately = own[_CORRECTED]
        own[_CORRECTED] = clip(lately - (lately >> 8) + change, -_FAR, _FAR) if own[_VARIANCE] < _SURE else 0
        return _CORRECT

    def _correct(self, bus: ptr32, own: ptr32) -> int:
        row, change, ocv = self.row, own[_CHANGE], self.table["ocv"]
        bus[row + _SOC] = clip(bus[row + _SOC] + change, 0, _SOC_END - 1)
        own[_GAIN] = self.drift.correct(bus, change, self.cloud.removed())
        # The residuals of the steps since the window closed were taken at the SOC before this correction.
        surface = bus[row + _SURFACE]
        shift_residuals(self.window, ocv_at(ocv, surface) - ocv_at(ocv, surface + change))
        return _GATHER

    def _gather(self, bus: ptr32, own: ptr32) -> int:
        added, removed = own[_ADDED], mul_div(own[_VARIANCE], self.cloud.removed(), _ONE)
        self._publish(bus, 0)
        if own[_MODE] != _SCATTER:
            self.soh.gather(own[_SWUNG], own[_CARRIED], own[_CHANGE], removed, own[_GAIN])
        own[_MODE] = _TRACK
        return _RESAMPLE if added > own[_VARIANCE] >> 2 or self.cloud.degenerate() else _IDLE

    def _resample(self, bus: ptr32, own: ptr32) -> int:
        noise = clip(mul_div(own[_ADDED], 4096, own[_VARIANCE]), self.table["jitter"], 4096)
        self.cloud.resample(self.table["work"], noise)
        own[_ADDED] = 0
        return _LEVEL

    def _level(self, bus: ptr32, own: ptr32) -> int:
        self.cloud.level()
        return _IDLE

    _jobs = (
        _close,
        _survey,
        _spread,
        _start,
        _predict,
        _judge,
        _distrust,
        _weigh,
        _total,
        _correct,
        _gather,
        _resample,
        _level,
        _review,
    )
