"""How the errors of the count pile up, and what a correction of the SOC says about their causes.

With z the SOC, b the current sensor's offset and g = 1 / SOH, over a time t in which a charge q is counted:

    error of z += q (error of g) - t (error of b) + noise

Their covariance P says how fast to widen the SOC cloud. The voltage tells about b and g only through z, so
when it moves z by dz and removes a share f of its variance:

    b += dz Pzb / Pzz           Pbb -= f Pzb Pzb / Pzz          Pbg -= f Pzb Pzg / Pzz
    Pzz, Pzb and Pzg shrink by the share f

The SOH filter owns g and Pgg, and is told Pzg / Pzz. The covariances leak away at 2**-12 a window, which
outweighs the rounding and so keeps P positive definite.

A sensor that goes on reading nothing is far more likely to have no offset than one that just hides a load. So b
is then drawn to zero, and Pbb narrowed to (C/250)**2. No current goes uncounted for it.

    z, g, q, f      Q24
    t               2**24 ms, Q24: that is, milliseconds
    b               SOC per 2**24 ms, Q24
    P               Q32, within +-2**28
"""

from bms_core.arithmetic import clip, mul_div
from bms_core.viper import Config, const, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_ONE = const(1 << 24)
_OFFSET = const(24)

_MOST = const(1 << 28)
_MOST_OFFSET = const(7818750)  # C/10, as a b
_IDLE_VARIANCE = const(1492500)

_ZZ = const(0)
_BB = const(1)
_ZB = const(2)
_ZG = const(3)
_BG = const(4)


class Drift:
    def __init__(self, table: Config) -> None:
        self.table = table
        self.own = words((table["start_variance"], table["offset_variance"], 0, 0, 0))

    def predict(self, ms: int, charge: int, throughput: int, gg: int) -> None:
        own, table = self.own, self.table
        zz, bb, zb, zg, bg = own
        zb -= (zb + 2048) >> 12
        zg -= (zg + 2048) >> 12
        own[_BG] = bg = bg - ((bg + 2048) >> 12)
        own[_ZB] = clip(zb + mul_div(charge, bg, _ONE) - mul_div(ms, bb, _ONE), -_MOST, _MOST)
        own[_ZG] = clip(zg + mul_div(charge, gg, _ONE) - mul_div(ms, bg, _ONE), -_MOST, _MOST)
        zz += mul_div(charge, zg + own[_ZG], _ONE) - mul_div(ms, zb + own[_ZB], _ONE)
        # The count's noise is for each capacity of throughput, or four units of time.
        zz += mul_div(throughput + (ms >> 2), table["count_noise"], _ONE)
        own[_ZZ] = clip(zz, table["least_variance"], _MOST)
        if bb < table["offset_variance"]:
            own[_BB] = bb + mul_div(ms, table["offset_noise"], _ONE)

    def rest(self, bus: ptr32, ms: int, charge: int) -> None:
        """Take in a window of small currents, in which this charge was counted."""
        own, table = self.own, self.table
        if own[_BB] > _IDLE_VARIANCE:
            offset = mul_div(bus[_OFFSET] - _ZERO, _MOST_OFFSET, table["most_offset"])
            if abs(charge + mul_div(ms, offset, _ONE)) < ms >> 7:  # it read less than C/600
                bus[_OFFSET] -= mul_div(offset, table["offset_scale"], 4 << 16)
                own[_BB] -= own[_BB] >> 2
                own[_ZB] -= own[_ZB] >> 2
                own[_BG] -= own[_BG] >> 2

    def rethink(self, gg: int, more: int) -> None:
        """Pgg has been too small by `more` all along, so the charge already counted is less sure too."""
        own = self.own
        zg = mul_div(own[_ZG], more, gg)
        self.widen(mul_div(zg, own[_ZG], gg))
        own[_ZG] = clip(own[_ZG] + zg, -_MOST, _MOST)

    def correct(self, bus: ptr32, change: int, removed: int) -> int:
        """Take in a correction of the SOC, correct the offset, and return Pzg / Pzz (Q16)."""
        own, table = self.own, self.table
        zz, bb, zb, zg, bg = own
        change = mul_div(mul_div(change, zb, zz), table["offset_scale"], 1 << 16)
        most = table["most_offset"]
        bus[_OFFSET] = clip(bus[_OFFSET] + change, _ZERO - most, _ZERO + most)
        lost = mul_div(zb, removed, _ONE)
        own[_ZB] = clip(zb - lost, -_MOST, _MOST)
        own[_BB] = clip(bb - mul_div(lost, zb, zz), bb >> 2, _MOST)
        own[_BG] = clip(bg - mul_div(lost, zg, zz), -_MOST, _MOST)
        own[_ZZ] = clip(zz - mul_div(zz, removed, _ONE), table["least_variance"], _MOST)
        own[_ZG] = clip(zg - mul_div(zg, removed, _ONE), -_MOST, _MOST)
        return mul_div(zg, 1 << 16, zz)

    def widen(self, variance: int) -> int:
        """Add to Pzz, and return it."""
        own = self.own
        if variance:
            variance += own[_ZZ]
            least = self.table["least_variance"]
            own[_ZZ] = least if variance < least else variance if variance < _MOST else _MOST
        return own[_ZZ]

    def restart(self) -> None:
        """The SOC is to be found afresh."""
        own = self.own
        own[_ZZ] = own[_ZB] = own[_ZG] = 0

    def doubt(self, share: int) -> None:
        """Grow Pbb by this share (Q12)."""
        own = self.own
        if own[_BB] < self.table["offset_variance"]:
            own[_BB] += (own[_BB] >> 12) * share
