"""The SOH particle filter (Schwunk, 2.5), over g = 1 / SOH, in which the count is linear.

Schwunk weighs each capacity by how well charge / capacity matches the SOC filter's change of SOC. The count
at the present capacity is in both, so what is left to explain is the SOC filter's corrections. Each is
scaled by how much of the SOC's error was owed to charge counted at the wrong g, Pzg / Pzz, and then

    residual_k = corrections - (scatter / (variance + scatter)) (g_k - g)

where `scatter` is the variance to be expected of the scaled corrections. It sets the Cauchy width too, and
is taken off the variance of g as it comes, which keeps that consistent with the rest of Drift's P. The gate
opens once the SOC has swung far enough one way. Over shallower cycles the OCV moves by less than the model's
error, which would be mistaken for capacity, so their evidence is dropped.

Capacity fades as resistance grows, so a resistance well above the cell file's widens the cloud. It moves
it neither way.

    g, corrections              Q24
    variances                   Q32
"""

from bms_core.arithmetic import clip, mul_div, square_root
from bms_core.pf.cloud import Cloud
from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_ONE = const(1 << 24)
_SOH = const(6)
_SOH_SIGMA = const(7)
_SOC_PER_COUNT = const(8)
_GROWTH = const(12)
_COUNT_GAIN = const(54976)

_MOST = const(1 << 28)
_LEAST_INVERSE = const(4 * (1 << 24) // 5)
_MOST_INVERSE = const(5 << 23)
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
_RESAMPLE = const(4)
_LEVEL = const(5)

_JOB = const(0)
_INVERSE = const(1)  # g
_VARIANCE = const(2)
_MOST_GROWTH = const(3)  # that has widened the cloud so far, Q20
_THROUGHPUT = const(4)  # these four are since the last weighing
_CORRECTIONS = const(5)  # plus _ZERO
_SCATTER = const(6)
_SWING = const(7)  # the net change of SOC, plus _ZERO
_BEFORE = const(8)  # the sigma of g before those corrections
_SEEN = const(9)  # the corrections, and what one sigma of g would explain of them, on the line
_SIGMA = const(10)
_CELL_ROW = const(11)
_GATE = const(12)
_NOISE = const(13)  # for each capacity of throughput
_LEAST_VARIANCE = const(14)
_MOST_VARIANCE = const(15)
_FADE = const(16)  # sigmas of g for each unit of growth, Q12
_WIDTH = const(17)  # Q8
_POWER = const(18)
_JITTER = const(19)


class SohFilter:
    def __init__(self, table: Config, cloud: Cloud, row: int) -> None:
        self.cloud = cloud
        start = [_IDLE, _ONE, table["soh_variance"], table["usual_growth"], 0, _ZERO, 0, _ZERO, 0, 0, 0, row]
        names = (
            "soh_gate",
            "soh_noise",
            "soh_least_variance",
            "soh_most_variance",
            "fade",
            "soh_width",
            "power",
            "jitter",
        )
        self.own = words(start + [table[name] for name in names])

    def learnt(self) -> "list[memoryview]":
        return [memoryview(self.own)[:_CELL_ROW], memoryview(self.cloud.own)]

    @micropython.viper
    def variance(self) -> int:
        return ptr32(self.own)[_VARIANCE]

    @micropython.viper
    def gather(self, moved: int, throughput: int, correction: int, removed: int, gain: int) -> object:
        """Take one window: its count, its correction of the SOC, the variance that removed, and Pzg / Pzz (Q16)."""
        own = ptr32(self.own)
        if own[_THROUGHPUT] < _MOST:
            own[_THROUGHPUT] = own[_THROUGHPUT] + throughput
            own[_SWING] = own[_SWING] + moved
        correction = own[_CORRECTIONS] + int(mul_div(correction, gain, 1 << 16))
        own[_CORRECTIONS] = int(clip(correction, _ZERO - _ONE, _ZERO + _ONE))
        removed = int(mul_div(mul_div(removed, gain, 1 << 16), gain, 1 << 16))
        own[_VARIANCE] = int(clip(own[_VARIANCE] - removed, own[_LEAST_VARIANCE], _MOST))
        if removed < 0:
            removed = 0 - removed
        if own[_SCATTER] < _MOST:
            own[_SCATTER] = own[_SCATTER] + removed
        return None

    @micropython.viper
    def forget(self, variance: int) -> object:
        """Drop the evidence gathered so far, and add to the variance."""
        own = ptr32(self.own)
        own[_THROUGHPUT] = 0
        own[_CORRECTIONS] = _ZERO
        own[_SCATTER] = 0
        own[_SWING] = _ZERO
        if own[_VARIANCE] < own[_MOST_VARIANCE]:
            own[_VARIANCE] = int(clip(own[_VARIANCE] + variance, 0, own[_MOST_VARIANCE]))
        return None

    @micropython.viper
    def doubt(self, share: int) -> object:
        """Grow the variance by this share (Q12)."""
        own = ptr32(self.own)
        if own[_VARIANCE] < own[_MOST_VARIANCE]:
            own[_VARIANCE] = own[_VARIANCE] + (own[_VARIANCE] >> 12) * share
        return None

    @micropython.viper
    def work(self, bus: ptr32) -> int:
        """Do the next job if one is due, and say whether one was."""
        own = ptr32(self.own)
        job = own[_JOB]
        own[_JOB] = job + 1
        if job == _IDLE:
            if own[_SWING] > _ZERO + own[_GATE] or own[_SWING] < _ZERO - own[_GATE]:
                self._compare(own)
            elif own[_THROUGHPUT] > own[_GATE] << 3:
                # Only shallow cycles: give back the variance that their evidence took.
                own[_VARIANCE] = int(clip(own[_VARIANCE] + own[_SCATTER], 0, own[_MOST_VARIANCE]))
                own[_JOB] = _AGE
            else:
                own[_JOB] = _IDLE
                return 0
        elif job == _WEIGH:
            self.cloud.weigh(_LINE, _LINE_END, _LINE_END >> 1, own[_SIGMA], own[_SEEN], _LINE_WIDTH, own[_POWER])
        elif job == _TOTAL:
            change = int(self.cloud.total(int(clip(own[_BEFORE], 0, 1 << 22))))
            own[_INVERSE] = int(clip(own[_INVERSE] + change, _LEAST_INVERSE, _MOST_INVERSE))
        elif job == _AGE:
            self._age(bus, own)
        elif job == _RESAMPLE:
            self.cloud.resample(own[_JITTER])
        else:
            self.cloud.level()
            own[_JOB] = _IDLE
        return 1

    @micropython.viper
    def publish(self, bus: ptr32) -> object:
        own = ptr32(self.own)
        row = own[_CELL_ROW]
        soh = int(mul_div(_ONE, _ONE, own[_INVERSE]))
        bus[row + _SOH] = soh
        bus[row + _SOH_SIGMA] = int(
            mul_div(int(square_root(own[_VARIANCE] + _FLOOR_VARIANCE)) << 8, soh, own[_INVERSE])
        )
        bus[row + _SOC_PER_COUNT] = ((own[_INVERSE] >> 9) * (_COUNT_GAIN >> 2)) >> 13
        return None

    @micropython.viper
    def _compare(self, own: ptr32) -> object:
        before = own[_VARIANCE] + own[_SCATTER]
        own[_BEFORE] = int(square_root(before)) << 8
        # What one sigma of g would explain of the corrections, and the Cauchy width of the rest: both Q24.
        explained = mul_div(own[_SCATTER], 1 << 16, own[_BEFORE])
        width = 1 + int(square_root(mul_div(own[_SCATTER], own[_VARIANCE], before))) * own[_WIDTH]
        corrections = own[_CORRECTIONS] - _ZERO
        own[_SEEN] = int(clip((_LINE_END >> 1) + int(mul_div(corrections, _LINE_WIDTH, width)), 0, 2 * _LINE_END))
        own[_SIGMA] = int(clip(mul_div(explained, _LINE_WIDTH, width), 1, _LINE_END))
        return None

    @micropython.viper
    def _age(self, bus: ptr32, own: ptr32) -> object:
        own[_JOB] = _RESAMPLE * int(self.cloud.degenerate())
        added = int(mul_div(own[_THROUGHPUT], own[_NOISE], _ONE))
        growth = bus[own[_CELL_ROW] + _GROWTH]
        if growth > own[_MOST_GROWTH]:
            # The variance from this cause is (fade (growth - 1))**2.
            after = int(clip(mul_div(growth - (1 << 20), own[_FADE], 1 << 16), 0, 1 << 13))
            before = int(clip(mul_div(own[_MOST_GROWTH] - (1 << 20), own[_FADE], 1 << 16), 0, 1 << 13))
            added += after * after - before * before
            own[_MOST_GROWTH] = growth
        self.forget(added)
        return self.publish(bus)
