"""How the errors of the count pile up, and what a correction of the SOC says about their causes.

With z the SOC, b the current sensor's offset and g = 1 / SOH, over a time t in which a charge q is counted:

    error of z += q (error of g) - t (error of b) + noise

Their covariance P says how fast to widen the SOC cloud. The voltage tells about b and g only through z, so
when it moves z by dz and removes a share f of its variance:

    b += dz Pzb / Pzz           Pbb -= f Pzb Pzb / Pzz          Pbg -= f Pzb Pzg / Pzz
    Pzz, Pzb and Pzg shrink by the share f

The SOH filter owns g and Pgg.

    z, g, q, f      Q24
    t               2**24 ms, Q24: that is, milliseconds
    b               SOC per 2**24 ms, Q24
    P               Q32, within +-2**28
"""

from bms_core.arithmetic import clip, mul_div
from bms_core.viper import Config, const

_Q24 = const(1 << 24)
_MOST = const(1 << 28)


class Drift:
    SAVED = ("zz", "zb", "zg", "bb", "bg")

    def __init__(self, own: Config) -> None:
        self.own = own
        self.zz: int = own["start_variance"]
        self.bb: int = own["offset_variance"]
        self.zb = self.zg = self.bg = 0

    def predict(self, ms: int, charge: int, throughput: int, gg: int) -> None:
        own = self.own
        zb = clip(self.zb + mul_div(charge, self.bg, _Q24) - mul_div(ms, self.bb, _Q24), -_MOST, _MOST)
        zg = clip(self.zg + mul_div(charge, gg, _Q24) - mul_div(ms, self.bg, _Q24), -_MOST, _MOST)
        growth = mul_div(charge, self.zg + zg, _Q24) - mul_div(ms, self.zb + zb, _Q24)
        noise = mul_div(throughput + (ms >> 2), own["count_noise"], _Q24)
        self.zz = clip(self.zz + growth + noise, own["least_variance"], _MOST)
        self.zb = zb
        self.zg = zg
        self.bb = min(self.bb + mul_div(ms, own["offset_noise"], _Q24), own["offset_variance"])

    def correct(self, change: int, removed: int) -> int:
        """Take in a correction of the SOC, and return the correction of the offset."""
        zz = self.zz
        zb = self.zb
        lost = mul_div(zb, removed, _Q24)
        self.bb = clip(self.bb - mul_div(lost, zb, zz), self.bb >> 2, _MOST)
        self.bg = clip(self.bg - mul_div(lost, self.zg, zz), -_MOST, _MOST)
        self.zb = clip(zb - lost, -_MOST, _MOST)
        self.zg = clip(self.zg - mul_div(self.zg, removed, _Q24), -_MOST, _MOST)
        self.zz = clip(zz - mul_div(zz, removed, _Q24), self.own["least_variance"], _MOST)
        return mul_div(change, zb, zz)

    def restart(self, variance: int) -> None:
        """The SOC has been found afresh, so its error no longer follows from the count's."""
        self.zz = clip(variance, self.own["least_variance"], _MOST)
        self.zb = self.zg = 0

    def widen(self, variance: int) -> None:
        self.zz = min(self.zz + variance, _MOST)
