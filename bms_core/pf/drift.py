"""How the errors of the count pile up, and what a correction of the SOC says about their causes.

With z the SOC, b the current sensor's offset and g = 1 / SOH, over a time t in which a charge q is counted:

    error of z += q (error of g) - t (error of b) + noise

Their covariance P says how fast to widen the SOC cloud. The voltage tells about b and g only through z, so
when it moves z by dz and removes a share f of its variance:

    b += dz Pzb / Pzz           Pbb -= f Pzb Pzb / Pzz          Pbg -= f Pzb Pzg / Pzz
    Pzz, Pzb and Pzg shrink by the share f

The SOH filter owns g and Pgg, and is told Pzg / Pzz. The covariances leak away at 2**-12 a window, which
outweighs the rounding and so keeps P positive definite.

    z, g, q, f      Q24
    t               2**24 ms, Q24: that is, milliseconds
    b               SOC per 2**24 ms, Q24
    P               Q32, within +-2**28
"""

from bms_core.arithmetic import clip, mul_div
from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_ONE = const(1 << 24)
_OFFSET = const(24)

_MOST = const(1 << 28)

_ZZ = const(0)
_BB = const(1)
_ZB = const(2)  # these three are stored plus _ZERO
_ZG = const(3)
_BG = const(4)
_LEAST_ZZ = const(5)
_MOST_BB = const(6)  # also where it starts
_Z_NOISE = const(7)  # for each capacity of throughput, or four units of time
_B_NOISE = const(8)  # for each unit of time
_OFFSET_SCALE = const(9)  # from b to this cell's share of the offset on the bus, Q16
_MOST_OFFSET = const(10)


@micropython.viper
def _add(own: ptr32, slot: int, a: int, b: int) -> int:
    """Add the Q24 product of a and b to a covariance, and return it."""
    value = own[slot] - _ZERO + int(mul_div(a, b, _ONE))
    if value > _MOST:
        value = _MOST
    if value < 0 - _MOST:
        value = 0 - _MOST
    own[slot] = value + _ZERO
    return value


class Drift:
    def __init__(self, table: Config) -> None:
        names = ("least_variance", "offset_variance", "count_noise", "offset_noise", "offset_scale", "most_offset")
        start = [table["start_variance"], table["offset_variance"], _ZERO, _ZERO, _ZERO]
        self.own = words(start + [table[name] for name in names])

    def learnt(self) -> "list[memoryview]":
        return [memoryview(self.own)[:_LEAST_ZZ]]

    @micropython.viper
    def predict(self, ms: int, charge: int, throughput: int, gg: int) -> int:
        """Returns the new Pzz."""
        own = ptr32(self.own)
        for slot in range(_ZB, _BG + 1):
            own[slot] = own[slot] - ((own[slot] - _ZERO + 2048) >> 12)
        zb = own[_ZB] - _ZERO
        zg = own[_ZG] - _ZERO
        _add(own, _ZB, charge, own[_BG] - _ZERO)
        zb += int(_add(own, _ZB, 0 - ms, own[_BB]))
        _add(own, _ZG, charge, gg)
        zg += int(_add(own, _ZG, 0 - ms, own[_BG] - _ZERO))
        zz = own[_ZZ] + int(mul_div(charge, zg, _ONE)) - int(mul_div(ms, zb, _ONE))
        zz += int(mul_div(throughput + (ms >> 2), own[_Z_NOISE], _ONE))
        own[_ZZ] = int(clip(zz, own[_LEAST_ZZ], _MOST))
        if own[_BB] < own[_MOST_BB]:
            own[_BB] = own[_BB] + int(mul_div(ms, own[_B_NOISE], _ONE))
        return own[_ZZ]

    @micropython.viper
    def correct(self, bus: ptr32, change: int, removed: int) -> int:
        """Take in a correction of the SOC, correct the offset, and return Pzg / Pzz (Q16)."""
        own = ptr32(self.own)
        zz = own[_ZZ]
        zb = own[_ZB] - _ZERO
        zg = own[_ZG] - _ZERO
        change = int(mul_div(mul_div(change, zb, zz), own[_OFFSET_SCALE], 1 << 16))
        bus[_OFFSET] = _ZERO + int(clip(bus[_OFFSET] - _ZERO + change, 0 - own[_MOST_OFFSET], own[_MOST_OFFSET]))
        lost = zb - int(_add(own, _ZB, zb, 0 - removed))
        own[_BB] = int(clip(own[_BB] - int(mul_div(lost, zb, zz)), own[_BB] >> 2, _MOST))
        own[_BG] = _ZERO + int(clip(own[_BG] - _ZERO - int(mul_div(lost, zg, zz)), 0 - _MOST, _MOST))
        own[_ZZ] = int(clip(zz - int(mul_div(zz, removed, _ONE)), own[_LEAST_ZZ], _MOST))
        _add(own, _ZG, zg, 0 - removed)
        return int(mul_div(zg, 1 << 16, zz))

    @micropython.viper
    def widen(self, variance: int) -> int:
        """Add to Pzz, and return it."""
        own = ptr32(self.own)
        own[_ZZ] = int(clip(own[_ZZ] + variance, own[_LEAST_ZZ], _MOST))
        return own[_ZZ]

    @micropython.viper
    def restart(self) -> object:
        """The SOC is to be found afresh."""
        own = ptr32(self.own)
        own[_ZZ] = 0
        own[_ZB] = _ZERO
        own[_ZG] = _ZERO
        return None

    @micropython.viper
    def doubt(self, share: int) -> object:
        """Grow Pbb by this share (Q12)."""
        own = ptr32(self.own)
        if own[_BB] < own[_MOST_BB]:
            own[_BB] = own[_BB] + (own[_BB] >> 12) * share
        return None
