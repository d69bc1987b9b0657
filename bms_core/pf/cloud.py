"""A set of weighted particles over one quantity.

The cloud holds only the shape of the distribution. Its owner holds the mean and the sigma, and particle k
stands at  mean + sigma (u_k - centre) / spread.  Counting moves every particle by the same amount, so it
changes the mean alone, and the particles keep their precision however narrow the cloud gets.

    cost_k += power log2(1 + (residual_k / width)**2)       a Cauchy likelihood, raised to `power`
    weight_k = 2**(least cost - cost_k)

    u                   Q11 sigmas as of the last resampling, within +-8; a particle is cost 2**15 + u + 2**14
    centre, spread      the weighted mean and deviation of u, Q15 and Q11; the variance is Q22
    cost, power         Q12; the cost stops at 16, the power is at most 8
    weight              Q14
"""

from bms_core.arithmetic import clip, mul_div, square_root
from bms_core.viper import const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_ONE = const(1 << 24)

_MIDDLE = const(1 << 14)
_PLACE = const(0x7FFF)
_MOST_COST = const(0xFFFF)
_UNIT_VARIANCE = const(1 << 22)

_COUNT = const(0)
_RANDOM = const(1)
_RESAMPLINGS = const(2)  # wraps at 2**20
_CENTRE = const(3)  # plus _ZERO
_VARIANCE = const(4)
_SPREAD = const(5)
_REMOVED = const(6)  # plus _ZERO
_WEIGHT = const(7)  # the sum of the weights
_FIRST = const(8)  # of weight u, over 2**10, plus _ZERO
_SECOND = const(9)  # of weight u**2, over 2**24
_LEAST = const(10)  # of the costs
_PARTICLES = const(11)


def _take_moments(own: ptr32) -> None:
    centre = mul_div(own[_FIRST] - _ZERO, 1 << 14, own[_WEIGHT])
    variance = mul_div(own[_SECOND], _ONE, own[_WEIGHT]) - (((centre >> 3) * (centre >> 3)) >> 2)
    # One particle may take all the weight, but the truth still lies somewhere between its neighbours.
    if variance < _UNIT_VARIANCE >> 8:
        variance = _UNIT_VARIANCE >> 8
    own[_CENTRE] = centre + _ZERO
    own[_VARIANCE] = variance
    own[_SPREAD] = square_root(variance)


def new_work(count: int) -> ptr32:
    """Scratch space, which all the clouds of a BMS can share."""
    return words([0] * (_PARTICLES + count))


class Cloud:
    def __init__(self, shape: "tuple[int, ...]", seed: int) -> None:
        """`shape` has each particle's u."""
        self.own = words([len(shape), seed] + [0] * (_PARTICLES - 2) + [(_MIDDLE + u) << 15 for u in shape])
        self.level()

    @micropython.viper
    def weigh(self, curve: ptr32, end: int, mean: int, sigma: int, seen: int, width: int, power: int) -> object:
        """Weigh by  residual = seen - curve(place),  for places from 0 to `end`; call `total` next.

        The curve has a point every 2**16, and rises by less than 2**19 to the next. `sigma` is at most 2**22.
        """
        own = ptr32(self.own)
        shift = 0
        while sigma < 1 << 21 and shift < 16:
            sigma <<= 1
            shift += 1
        scale = sigma // own[_SPREAD]
        mean -= (((own[_CENTRE] - _ZERO + (_MIDDLE << 4)) >> 4) * scale) >> shift
        limit = 31 * width
        inverse = (1 << 25) // width
        least = _ZERO
        k = _PARTICLES
        last = k + own[_COUNT]
        while k < last:
            x = mean + (((own[k] & _PLACE) * scale) >> shift)
            if x < 0:
                x = 0
            if x >= end:
                x = end - 1
            low = curve[x >> 16]
            x = seen - low - (((curve[(x >> 16) + 1] - low) * ((x >> 4) & 4095)) >> 12)
            if x < 0:
                x = 0 - x
            if x > limit:
                x = limit
            x = (x * inverse) >> 15
            x = (x * x) >> 6
            log = 0
            while x >= 16384:
                x = (x - 16384) >> 1
                log += 16384
            # log2(1 + x) is within 0.008 of x + 0.344 x (1 - x) for x from 0 to 1.
            log += x + ((((x * (16384 - x)) >> 14) * 11) >> 5)
            x = (own[k] >> 15) + (((log >> 2) * power) >> 12)
            if x > _MOST_COST:
                x = _MOST_COST
            own[k] = (x << 15) | (own[k] & _PLACE)
            if x < least:
                least = x
            k += 1
        own[_LEAST] = least
        return None

    @micropython.viper
    def total(self, sigma: int) -> int:
        """Turn costs into weights. Returns the move of the mean, in the unit of `sigma`, the deviation till now."""
        own = ptr32(self.own)
        least = own[_LEAST]
        own[_LEAST] = 0
        total = 0
        first = 0
        second = 0
        k = _PARTICLES
        end = k + own[_COUNT]
        while k < end:
            cost = (own[k] >> 15) - least
            x = cost & 4095
            # 2**-x is within 0.002 of 1 - x / 2 - 0.172 x (1 - x).
            weight = (16384 - x - x - ((x * (4096 - x) * 11) >> 16)) >> (cost >> 12)
            total += weight
            x = own[k] & _PLACE
            own[k] = (cost << 15) | x
            x -= _MIDDLE
            weight *= x
            first += weight >> 10
            second += (((weight + 8192) >> 14) * x) >> 10
            k += 1
        # Each shift above dropped half a unit on average.
        own[_WEIGHT] = total
        own[_FIRST] = first + (own[_COUNT] >> 1) + _ZERO
        own[_SECOND] = second + (own[_COUNT] >> 1)
        centre = own[_CENTRE]
        variance = own[_VARIANCE]
        spread = own[_SPREAD]
        _take_moments(self.own)
        own[_REMOVED] = _ZERO + int(clip(mul_div(variance - own[_VARIANCE], _ONE, variance), 0 - _ONE, _ONE))
        return int(clip(mul_div(own[_CENTRE] - centre, sigma, spread << 4), -8 * sigma, 8 * sigma))

    def removed(self) -> int:
        """The share of the variance that the last weighing removed: Q24, from -1 to 1."""
        return self.own[_REMOVED] - _ZERO

    def degenerate(self) -> bool:
        own = self.own
        return own[_WEIGHT] < own[_COUNT] * 6000 or not _UNIT_VARIANCE // 3 <= own[_VARIANCE] <= 2 * _UNIT_VARIANCE

    @micropython.viper
    def resample(self, work: ptr32, noise: int) -> object:
        """Low-variance resampling, with this share (Q12) of the variance replaced by triangular noise.

        Call `level` next.
        """
        own = ptr32(self.own)
        k = _PARTICLES
        end = k + own[_COUNT]
        total = 0
        while k < end:
            x = (own[k] >> 15) & 4095
            total += (16384 - x - x - ((x * (4096 - x) * 11) >> 16)) >> (own[k] >> 27)  # the weight, as in `total`
            work[k] = total
            k += 1
        keep = (int(square_root((4096 - noise) << 12)) << 9) // own[_SPREAD]
        # A triangle that reaches 2.45 has a variance of 1.
        jitter = (int(square_root(noise << 12)) * 1254) >> 10
        centre = _MIDDLE + ((own[_CENTRE] - _ZERO) >> 4)
        random = own[_RANDOM]
        stride = own[_WEIGHT] // own[_COUNT]
        mark = (stride * (random & 1023)) >> 10
        source = _PARTICLES
        k = _PARTICLES
        while k < end:
            while work[source] <= mark:
                source += 1
            mark += stride
            # A xorshift of period 2**30 - 1.
            random ^= (random & 0x7FFFF) << 11
            random ^= random >> 13
            random ^= (random & 0x3FFFFF) << 8
            x = (((random & 0x7FFF) - (random >> 15)) * jitter) >> 15
            x += _MIDDLE + ((((own[source] & _PLACE) - centre) * keep) >> 10)
            if x < 0:
                x = 0
            if x > _PLACE:
                x = _PLACE
            own[k] = (x << 15) | (own[k] & _PLACE)  # the old place may be drawn yet; the cost is done with
            k += 1
        own[_RANDOM] = random
        own[_RESAMPLINGS] = (own[_RESAMPLINGS] + 1) & 0xFFFFF
        return None

    @micropython.viper
    def level(self) -> object:
        """Move each particle to the place that waits where its cost was, and give all one weight."""
        own = ptr32(self.own)
        first = 0
        second = 0
        k = _PARTICLES
        end = k + own[_COUNT]
        while k < end:
            x = own[k] >> 15
            own[k] = x
            x -= _MIDDLE
            first += x
            second += (x * x + 512) >> 10
            k += 1
        own[_WEIGHT] = own[_COUNT] << 14
        own[_FIRST] = (first << 4) + _ZERO
        own[_SECOND] = second
        _take_moments(self.own)
        return None

    @micropython.viper
    def spread_evenly(self, span: int, atom: int) -> object:
        """Spread the particles over a span, with a share  atom / (span + atom),  at most 3/4, at its top.

        Call `level` next.
        """
        own = ptr32(self.own)
        count = own[_COUNT]
        rising = int(clip(mul_div(count, span, span + atom), count >> 2, count))
        stride = (8192 << 8) // rising
        for k in range(count):
            own[_PARTICLES + k] = (_MIDDLE + 4096) << 15
            if k < rising:
                own[_PARTICLES + k] = (_MIDDLE - 4096 + (((2 * k + 1) * stride) >> 9)) << 15
        return None

    def mean_over(self, span: int) -> int:
        """Of particles just spread over this span, from its bottom."""
        return mul_div(span, self.own[_CENTRE] - _ZERO + (2 << 15), 4 << 15)

    def sigma_over(self, span: int) -> int:
        return mul_div(span, self.own[_SPREAD], 4 << 11)

    def resamplings(self) -> int:
        return self.own[_RESAMPLINGS]
