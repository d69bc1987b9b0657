"""The SOH particle filter (Schwunk, 2.5), over g = 1 / SOH, in which the count is linear.

Schwunk weighs each capacity by how well charge / capacity matches the SOC filter's change of SOC. The count
at the present capacity is in both, so what is left to explain is the SOC filter's corrections. Each is
scaled by how much of the SOC's error was owed to charge counted at the wrong g, Pzg / Pzz, and then

    residual_k = corrections - (scatter / (variance + scatter)) (g_k - g)

where `scatter` is the variance to be expected of the scaled corrections. It sets the Cauchy width too, and
is taken off the variance of g as it comes, which keeps that consistent with the rest of Drift's P. What
the weighing then fails to take off the cloud, as after corrections too large to believe, is given back.

The gate opens once the SOC has swung far enough one way. Over shallower cycles the OCV moves by less than the
model's error, which would be mistaken for capacity, so their evidence is dropped.

Capacity fades as resistance grows, so a resistance further above the cell file's than the model's error
explains widens the cloud. It moves it neither way.

    g, corrections              Q24
    variances                   Q32
"""

from bms_core.arithmetic import clip, mul_div, square_root
from bms_core.pf.cloud import Cloud
from bms_core.pf.drift import Drift
from bms_core.viper import Config, const, ptr32, words

# From slots.py.
_ONE = const(1 << 24)
_SOH = const(6)
_SOH_SIGMA = const(7)
_SOC_PER_COUNT = const(8)
_GROWTH = const(12)
_ERROR_RATIO = const(21)
_COUNT_GAIN = const(54976)

_MOST = const(1 << 28)
_LEAST_INVERSE = const(4 * (1 << 24) // 5)
_MOST_INVERSE = const(5 << 23)
_LEAST_VARIANCE = const(17180)  # (0.2 %)**2
_MOST_VARIANCE = const(96636764)  # (15 %)**2
_FLOOR_VARIANCE = const(429497)  # (1 %)**2: the filter cannot see the current sensor's gain error, for one

# The residual is linear in g, so the cloud's curve is one straight piece. Its middle is no residual.
_LINE = words((0, 1 << 16))
_LINE_END = const(1 << 16)
_LINE_WIDTH = const(1 << 11)

# Jobs.
_IDLE = const(0)
_WEIGH = const(1)
_TOTAL = const(2)
_AGE = const(3)
_PUBLISH = const(4)
_RESAMPLE = const(5)

_JOB = const(0)
_INVERSE = const(1)  # g
_VARIANCE = const(2)
_MOST_GROWTH = const(3)  # that has widened the cloud so far, Q20
_THROUGHPUT = const(4)  # these four are since the last weighing
_CORRECTIONS = const(5)
_SCATTER = const(6)
_SWING = const(7)  # the net change of SOC
_BEFORE = const(8)  # the sigma of g before those corrections
_SEEN = const(9)  # the corrections, and what one sigma of g would explain of them, on the line
_SIGMA = const(10)


class SohFilter:
    def __init__(self, table: Config, cloud: Cloud, row: int) -> None:
        self.table = table
        self.cloud = cloud
        self.row = row
        self.own = words((_IDLE, _ONE, table["soh_variance"], table["usual_growth"]) + (0,) * 7)

    def learnt(self) -> "list[memoryview]":
        return [memoryview(self.own), memoryview(self.cloud.own)]

    def variance(self) -> int:
        return self.own[_VARIANCE]

    def gather(self, moved: int, throughput: int, correction: int, removed: int, gain: int) -> None:
        """Take one window: its count, its correction of the SOC, the variance that removed, and Pzg / Pzz (Q16)."""
        own = self.own
        if own[_THROUGHPUT] < _MOST:
            own[_THROUGHPUT] += throughput
            own[_SWING] += moved
        own[_CORRECTIONS] = clip(own[_CORRECTIONS] + mul_div(correction, gain, 1 << 16), -_ONE, _ONE)
        removed = mul_div(mul_div(removed, gain, 1 << 16), gain, 1 << 16)
        own[_VARIANCE] = clip(own[_VARIANCE] - removed, _LEAST_VARIANCE, _MOST)
        if own[_SCATTER] < _MOST:
            own[_SCATTER] += abs(removed)

    def forget(self, variance: int) -> None:
        """Drop the evidence gathered so far, and add to the variance."""
        own = self.own
        own[_THROUGHPUT] = own[_CORRECTIONS] = own[_SCATTER] = own[_SWING] = 0
        if own[_VARIANCE] < _MOST_VARIANCE:
            own[_VARIANCE] = clip(own[_VARIANCE] + variance, 0, _MOST_VARIANCE)

    def doubt(self, share: int) -> None:
        """Grow the variance by this share (Q12)."""
        own = self.own
        if own[_VARIANCE] < _MOST_VARIANCE:
            own[_VARIANCE] += (own[_VARIANCE] >> 12) * share

    def suspect(self, bus: ptr32, drift: Drift) -> None:
        """Widen the cloud if the resistance has grown further than before."""
        own = self.own
        growth = bus[self.row + _GROWTH] - (bus[self.row + _ERROR_RATIO] << 7)  # half of it
        if growth > own[_MOST_GROWTH] and own[_VARIANCE] < _MOST_VARIANCE:
            # The variance from this cause is (fade (growth - 1))**2.
            fade = self.table["fade"]
            after = mul_div(growth - (1 << 20), fade, 1 << 16)
            before = mul_div(own[_MOST_GROWTH] - (1 << 20), fade, 1 << 16)
            if after > 1 << 13:
                after = 1 << 13
                before = min(before, after)
            more = after * after - before * before
            drift.rethink(own[_VARIANCE], more)
            own[_VARIANCE] += more
            own[_MOST_GROWTH] = growth

    def work(self, bus: ptr32) -> bool:
        """Do the next job if one is due, and say whether one was."""
        own, table = self.own, self.table
        job = own[_JOB]
        after = job + 1
        if job == _IDLE:
            if abs(own[_SWING]) > table["soh_gate"]:
                self._compare(own)
            elif own[_THROUGHPUT] > table["soh_gate"] << 3:
                after = _AGE  # only shallow cycles
            else:
                return False
        elif job == _WEIGH:
            self.cloud.weigh(_LINE, _LINE_END, _LINE_END >> 1, own[_SIGMA], own[_SEEN], _LINE_WIDTH, table["power"])
        elif job == _TOTAL:
            change = self.cloud.total(clip(own[_BEFORE], 0, 1 << 22))
            own[_INVERSE] = clip(own[_INVERSE] + change, _LEAST_INVERSE, _MOST_INVERSE)
        elif job == _AGE:
            unearned = own[_SCATTER]
            if abs(own[_SWING]) > table["soh_gate"]:
                unearned -= clip(mul_div(own[_VARIANCE] + unearned, self.cloud.removed(), _ONE), 0, unearned)
            self.forget(unearned + mul_div(own[_THROUGHPUT], table["soh_noise"], _ONE))
        elif job == _PUBLISH:
            self.publish(bus)
            after = _RESAMPLE * self.cloud.degenerate()
        elif job == _RESAMPLE:
            self.cloud.resample(table["work"], table["jitter"])
        else:
            self.cloud.level()
            after = _IDLE
        own[_JOB] = after
        return True

    def publish(self, bus: ptr32) -> None:
        row, inverse = self.row, self.own[_INVERSE]
        bus[row + _SOH] = soh = mul_div(_ONE, _ONE, inverse)
        bus[row + _SOH_SIGMA] = mul_div(square_root(self.own[_VARIANCE] + _FLOOR_VARIANCE) << 8, soh, inverse)
        bus[row + _SOC_PER_COUNT] = ((inverse >> 10) * (_COUNT_GAIN >> 2)) >> 12

    def _compare(self, own: ptr32) -> None:
        scatter = own[_SCATTER]
        before = own[_VARIANCE] + scatter
        own[_BEFORE] = square_root(before) << 8
        # What one sigma of g would explain of the corrections, and the Cauchy width of the rest: both Q24.
        explained = mul_div(scatter, 1 << 16, own[_BEFORE])
        width = 1 + square_root(mul_div(scatter, own[_VARIANCE], before)) * self.table["soh_width"]
        own[_SEEN] = clip((_LINE_END >> 1) + mul_div(own[_CORRECTIONS], _LINE_WIDTH, width), 0, 2 * _LINE_END)
        own[_SIGMA] = clip(mul_div(explained, _LINE_WIDTH, width), 1, _LINE_END)
