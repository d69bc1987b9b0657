"""A set of weighted particles over one quantity.

The cloud holds only the shape of the distribution. Its owner holds the mean and the sigma, and particle k
stands at  mean + sigma (u_k - centre) / spread.  Counting moves every particle by the same amount, so it
changes the mean alone, and the particles keep their precision however narrow the cloud gets.

    cost_k += power log2(1 + (residual_k / width)**2)       a Cauchy likelihood, raised to `power`
    weight_k = 2**(least cost - cost_k)

    u                   Q11 sigmas at the last resampling, plus 2**14, below 2**15
    centre, spread      the weighted mean and deviation of u - 2**14, Q15 and Q11; `variance` is Q22
    cost, power         Q12; the cost stops at 15, the power is at most 8
    weight              Q14
"""

from array import array

from bms_core.arithmetic import clip, mul_div, square_root
from bms_core.viper import const, ints, micropython, ptr16, ptr32

_ZERO = const(1 << 29)
_MIDDLE = const(1 << 14)
_MOST_COST = const(15 << 12)
_UNIT_VARIANCE = const(1 << 22)
_Q24 = const(1 << 24)

# `sums`, of which the second is stored plus _ZERO.
_WEIGHT = const(0)
_FIRST = const(1)  # of weight (u - 2**14), over 2**10
_SECOND = const(2)  # of weight (u - 2**14)**2, over 2**24
_RANDOM = const(3)  # the state of the generator


@micropython.viper
def _charge(work: ptr32, costs: ptr16, count: int, width: int, power: int) -> int:
    """Replace the residuals in `work` (plus _ZERO) by the new costs, and return the least."""
    limit = 31 * width
    inverse = (1 << 25) // width
    least = _ZERO
    for k in range(count):
        x = work[k] - _ZERO
        if x < 0:
            x = 0 - x
        if x > limit:
            x = limit
        x = (x * inverse) >> 15
        x = ((x * x) >> 6) + 16384
        log = 0
        while x >= 32768:
            x >>= 1
            log += 4096
        x -= 16384
        # log2(1 + x) is within 0.008 of x + 0.346 x (1 - x) for x from 0 to 1.
        log += (x + ((((x * (16384 - x)) >> 14) * 354) >> 10)) >> 2
        x = costs[k] + ((log * power) >> 12)
        work[k] = x
        if x < least:
            least = x
    return least


@micropython.viper
def _weigh(work: ptr32, costs: ptr16, values: ptr16, sums: ptr32, count: int, least: int) -> object:
    """Keep the costs in `work`, replace them by the running sum of the weights, and take the moments."""
    total = 0
    first = 0
    second = 0
    for k in range(count):
        cost = work[k] - least
        if cost > _MOST_COST:
            cost = _MOST_COST
        costs[k] = cost
        x = cost & 4095
        # 2**-x is within 0.002 of 1 - x / 2 - 0.172 x (1 - x).
        weight = (16384 - 2 * x - ((((x * (4096 - x)) >> 10) * 176) >> 10)) >> (cost >> 12)
        total += weight
        work[k] = total
        x = values[k] - _MIDDLE
        weight *= x
        first += (weight + 512) >> 10
        second += (((weight + 8192) >> 14) * x + 512) >> 10
    sums[_WEIGHT] = total
    sums[_FIRST] = first + _ZERO
    sums[_SECOND] = second
    return None


@micropython.viper
def _unpack(work: ptr32, costs: ptr16, count: int) -> object:
    for k in range(count):
        work[k] = costs[k]
    return None


@micropython.viper
def _draw(
    work: ptr32, values: ptr16, spare: ptr16, sums: ptr32, count: int, centre: int, keep: int, jitter: int
) -> object:
    """Low-variance resampling by the running sums in `work`, into `spare`: u = keep (u - centre) + noise.

    `keep` is Q10. The noise is triangular, and reaches +-jitter (Q11).
    """
    random = sums[_RANDOM]
    stride = sums[_WEIGHT] // count
    mark = (stride * (random & 1023)) >> 10
    source = 0
    for k in range(count):
        while work[source] <= mark:
            source += 1
        mark += stride
        # A xorshift of period 2**30 - 1.
        random ^= (random & 0x7FFFF) << 11
        random ^= random >> 13
        random ^= (random & 0x3FFFFF) << 8
        x = (((random & 0x7FFF) - (random >> 15)) * jitter) >> 15
        x += _MIDDLE + (((values[source] - centre) * keep) >> 10)
        if x < 0:
            x = 0
        if x > 32767:
            x = 32767
        spare[k] = x
    sums[_RANDOM] = random
    return None


@micropython.viper
def _level(values: ptr16, costs: ptr16, sums: ptr32, count: int) -> object:
    """Give all particles one weight, and take the moments."""
    first = 0
    second = 0
    for k in range(count):
        costs[k] = 0
        x = values[k] - _MIDDLE
        first += x
        second += (x * x + 512) >> 10
    sums[_WEIGHT] = count << 14
    sums[_FIRST] = (first << 4) + _ZERO
    sums[_SECOND] = second
    return None


@micropython.viper
def _ramp(values: ptr16, count: int, rising: int) -> object:
    for k in range(count):
        x = 8192
        if k < rising:
            x = ((2 * k + 1) << 12) // rising
        values[k] = _MIDDLE - 4096 + x
    return None


class Workspace:
    """Scratch arrays and the random generator, which all the clouds of a BMS share."""

    SAVED = ("sums",)

    def __init__(self, count: int, seed: int) -> None:
        self.work = ints(count)
        self.spare = array("H", [0] * count)
        self.sums = array("i", (0, 0, 0, seed))


class Cloud:
    SAVED = ("values", "costs", "centre", "variance", "spread", "degenerate")

    def __init__(self, workspace: Workspace, shape: "tuple[int, ...]") -> None:
        """`shape` has each particle's place, in Q11 sigmas."""
        self.workspace = workspace
        self.count = len(shape)
        self.values = array("H", [_MIDDLE + place for place in shape])
        self.costs = array("H", [0] * self.count)
        self.resamplings = 0  # up to 2**20, then round again
        self.shift = 0  # how far the last weighing moved the mean, in Q16 of the sigma before it
        self.removed = 0  # the share of the variance that it removed, Q24, from -1 to 1
        self._level()

    def weigh(self, width: int, power: int) -> None:
        """Weigh by the residuals that the owner has put in the workspace. `width` is in their unit, 1 to 2**20."""
        space = self.workspace
        centre = self.centre
        variance = self.variance
        spread = self.spread
        least = _charge(space.work, self.costs, self.count, width, power)
        _weigh(space.work, self.costs, self.values, space.sums, self.count, least)
        self._take_moments()
        self.shift = clip(mul_div(self.centre - centre, 4096, spread), -(8 << 16), 8 << 16)
        self.removed = max(mul_div(variance - self.variance, _Q24, variance), -_Q24)
        uneven = space.sums[_WEIGHT] < self.count * 6000
        self.degenerate = int(uneven or not _UNIT_VARIANCE // 3 < self.variance < 2 * _UNIT_VARIANCE)

    def resample(self, noise: int) -> None:
        """Draw equally weighted particles, with this share (Q12) of their variance replaced by noise."""
        space = self.workspace
        _unpack(space.work, self.costs, self.count)
        _weigh(space.work, self.costs, self.values, space.sums, self.count, 0)
        keep = (square_root((4096 - noise) << 12) << 9) // self.spread
        # A triangle that reaches 2.45 has a variance of 1.
        jitter = square_root(noise << 12) * 1254 >> 10
        centre = _MIDDLE + (self.centre >> 4)
        _draw(space.work, self.values, space.spare, space.sums, self.count, centre, keep, jitter)
        self.values, space.spare = space.spare, self.values
        self.resamplings = (self.resamplings + 1) & 0xFFFFF
        self._level()

    def spread_evenly(self, rising: int) -> None:
        """Spread that many particles evenly over u = -2 to 2, and put the others at 2."""
        _ramp(self.values, self.count, rising)
        self._level()

    def _level(self) -> None:
        _level(self.values, self.costs, self.workspace.sums, self.count)
        self._take_moments()
        self.degenerate = 0

    def _take_moments(self) -> None:
        sums = self.workspace.sums
        self.centre: int = mul_div(sums[_FIRST] - _ZERO, 1 << 14, sums[_WEIGHT])
        variance = mul_div(sums[_SECOND], _Q24, sums[_WEIGHT]) - mul_div(self.centre, self.centre, 256)
        # One particle may take all the weight, but the truth still lies somewhere between its neighbours.
        self.variance: int = max(variance, _UNIT_VARIANCE >> 8)
        self.spread: int = square_root(self.variance)
