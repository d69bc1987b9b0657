"""The SOH particle filter (Schwunk, 2.5), over g = 1 / SOH, in which the count is linear.

Schwunk weighs each capacity by how well charge / capacity matches the SOC filter's change of SOC. The count
at the present capacity is in both, so what is left to explain is the sum of the SOC filter's corrections:

    residual_k = corrections - charge (g_k - g)

The SOC filter lags, so `charge` is the part of the count whose error those corrections have answered:
their covariance with g, over the variance of g. The Cauchy width follows from the rest of their variance.
The gate opens once enough charge has flowed, and only if the corrections depend on g at all.

Capacity fades as resistance grows, so a resistance well above the cell file's widens the cloud. It moves
it neither way.

    g, corrections, charge      Q24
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
_THROUGHPUT = const(4)  # these four are since the last weighing; the last three are stored plus _ZERO
_CORRECTIONS = const(5)
_SCATTER = const(6)  # the variance to be expected of the corrections
_COVARIANCE = const(7)  # theirs with g
_SEEN = const(8)  # the corrections, and what one sigma of g would explain of them, on the line
_SIGMA = const(9)
_CELL_ROW = const(10)
_GATE = const(11)
_NOISE = const(12)  # for each capacity of throughput
_LEAST_VARIANCE = const(13)
_MOST_VARIANCE = const(14)
_FADE = const(15)  # sigmas of g for each unit of growth, Q12
_WIDTH = const(16)  # Q8
_POWER = const(17)
_JITTER = const(18)


class SohFilter:
    def __init__(self, table: Config, cloud: Cloud, row: int) -> None:
        self.cloud = cloud
        start = [_IDLE, _ONE, table["soh_variance"], table["usual_growth"], 0, _ZERO, _ZERO, _ZERO, 0, 0, row]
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
    def gather(self, throughput: int, correction: int, scatter: int, covariance: int) -> object:
        """Take one correction of the SOC, with its expected variance and its covariance with g."""
        own = ptr32(self.own)
        own[_THROUGHPUT] = int(clip(own[_THROUGHPUT] + throughput, 0, _MOST))
        own[_CORRECTIONS] = int(clip(own[_CORRECTIONS] + correction, _ZERO - _ONE, _ZERO + _ONE))
        own[_SCATTER] = int(clip(own[_SCATTER] + scatter, _ZERO - _MOST, _ZERO + _MOST))
        own[_COVARIANCE] = int(clip(own[_COVARIANCE] + (covariance >> 1), _ZERO - _MOST, _ZERO + _MOST))
        return None

    @micropython.viper
    def forget(self, variance: int) -> object:
        """Drop the evidence gathered so far, and add to the variance."""
        own = ptr32(self.own)
        own[_THROUGHPUT] = 0
        own[_CORRECTIONS] = _ZERO
        own[_SCATTER] = _ZERO
        own[_COVARIANCE] = _ZERO
        own[_VARIANCE] = int(clip(own[_VARIANCE] + variance, own[_LEAST_VARIANCE], own[_MOST_VARIANCE]))
        return None

    @micropython.viper
    def doubt(self, share: int) -> object:
        """Grow the variance by this share (Q12)."""
        own = ptr32(self.own)
        own[_VARIANCE] = int(clip(own[_VARIANCE] + (own[_VARIANCE] >> 12) * share, 0, own[_MOST_VARIANCE]))
        return None

    @micropython.viper
    def work(self, bus: ptr32) -> int:
        """Do the next job if one is due, and say whether one was."""
        own = ptr32(self.own)
        job = own[_JOB]
        own[_JOB] = job + 1
        if job == _IDLE:
            if own[_THROUGHPUT] < own[_GATE]:
                own[_JOB] = _IDLE
                return 0
            self._compare(own)
        elif job == _WEIGH:
            self.cloud.weigh(_LINE, _LINE_END, _LINE_END >> 1, own[_SIGMA], own[_SEEN], _LINE_WIDTH, own[_POWER])
        elif job == _TOTAL:
            change = int(self.cloud.total(int(square_root(own[_VARIANCE])) << 8))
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
        # What one sigma of g would explain of the corrections, and the sigma of the rest: both Q16.
        explained = int(mul_div(own[_COVARIANCE] - _ZERO, 2, square_root(own[_VARIANCE])))
        corrections = own[_CORRECTIONS] - _ZERO
        if explained < 0:
            explained = 0 - explained
            corrections = 0 - corrections
        if own[_SCATTER] <= _ZERO:
            explained = 0
        if explained > 1 << 14:
            explained = 1 << 14
        scatter = int(clip(own[_SCATTER] - _ZERO, 1, _MOST))
        noise = int(square_root(clip(scatter - explained * explained, scatter >> 3, _MOST)))
        width = 1 + noise * own[_WIDTH]  # Q24
        own[_SEEN] = int(clip((_LINE_END >> 1) + int(mul_div(corrections, _LINE_WIDTH, width)), 0, 2 * _LINE_END))
        own[_SIGMA] = int(clip(mul_div(explained << 8, _LINE_WIDTH, width), 1, _LINE_END))
        return None

    @micropython.viper
    def _age(self, bus: ptr32, own: ptr32) -> object:
        cloud = self.cloud
        own[_JOB] = _RESAMPLE * int(cloud.degenerate())
        added = int(mul_div(own[_THROUGHPUT], own[_NOISE], _ONE)) - int(mul_div(own[_VARIANCE], cloud.removed(), _ONE))
        growth = bus[own[_CELL_ROW] + _GROWTH]
        if growth > own[_MOST_GROWTH]:
            # The variance from this cause is (fade (growth - 1))**2.
            after = int(clip(mul_div(growth - (1 << 20), own[_FADE], 1 << 16), 0, 1 << 13))
            before = int(clip(mul_div(own[_MOST_GROWTH] - (1 << 20), own[_FADE], 1 << 16), 0, 1 << 13))
            added += after * after - before * before
            own[_MOST_GROWTH] = growth
        self.forget(added)
        return self.publish(bus)
