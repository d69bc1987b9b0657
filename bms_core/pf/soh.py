"""The SOH particle filter (Schwunk, 2.5), over g = 1 / SOH, in which the count is linear.

Schwunk weighs each capacity by how well charge / capacity matches the SOC filter's change of SOC. The count
at the present capacity is in both, so what is left to explain is the sum of the SOC filter's corrections:

    residual_k = corrections - charge (g_k - g)

The SOC filter lags, so `charge` is the part of the count whose error those corrections have answered:
their covariance with g, over the variance of g. The Cauchy width follows from the rest of their variance.
The gate opens once enough charge has flowed, and only if the corrections depend on g at all.

    g, corrections, charge      Q24
    variances                   Q32
"""

from bms_core.arithmetic import clip, mul_div, square_root
from bms_core.estimates import ONE, SOH_MAX, SOH_MIN, Estimates
from bms_core.pf.cloud import Cloud, Workspace
from bms_core.viper import Config, const, micropython, ptr16, ptr32

_ZERO = const(1 << 29)
_MIDDLE = const(1 << 14)
_MOST = const(1 << 28)
_WIDTH = const(1 << 10)  # the residuals are scaled so that this is the Cauchy width


@micropython.viper
def _residuals(work: ptr32, values: ptr16, count: int, centre: int, corrections: int, slope: int) -> object:
    """`slope` is the residual for each unit of u, Q12."""
    for k in range(count):
        work[k] = _ZERO + corrections - (((values[k] - centre) * slope) >> 12)
    return None


class SohFilter:
    SAVED = ("cloud", "inverse", "variance", "throughput", "corrections", "scatter", "covariance")

    def __init__(self, own: Config, workspace: Workspace, estimates: Estimates, cell: int) -> None:
        self.own = own
        self.estimates = estimates
        self.cell = cell
        self.cloud = Cloud(workspace, own["soh_shape"])
        self.inverse = ONE
        self.variance: int = own["soh_variance"]
        self.forget()
        self._publish()

    def forget(self) -> None:
        """Drop the evidence gathered since the last weighing."""
        self.throughput = self.corrections = self.scatter = self.covariance = 0

    def gather(self, throughput: int, correction: int, scatter: int, covariance: int) -> None:
        """Take one correction of the SOC, with its expected variance and its covariance with g."""
        self.throughput = min(self.throughput + throughput, _MOST)
        self.corrections = clip(self.corrections + correction, -ONE, ONE)
        self.scatter = clip(self.scatter + scatter, -_MOST, _MOST)
        self.covariance = clip(self.covariance + covariance, -_MOST, _MOST)

    def widen(self, variance: int) -> None:
        self.variance = min(self.variance + variance, self.own["soh_most_variance"])

    def work(self) -> bool:
        """Resample or weigh if either is due, and say whether one was."""
        own = self.own
        if self.cloud.degenerate:
            self.cloud.resample(own["jitter"])
            return True
        if self.throughput < own["soh_gate"]:
            return False
        if self.scatter > 0 and self.covariance:
            self._weigh()
        self.widen(mul_div(self.throughput, own["soh_noise"], ONE))
        self.forget()
        self._publish()
        return True

    def _weigh(self) -> None:
        cloud = self.cloud
        sigma = square_root(self.variance)  # Q16, like the next two
        explained = clip(self.covariance // sigma, -(1 << 14), 1 << 14)
        noise = square_root(max(self.scatter - explained * explained, self.scatter >> 3))
        width = 1 + (noise * self.own["width"] >> 4)  # Q20
        corrections = clip(mul_div(self.corrections, _WIDTH >> 4, width), -(1 << 20), 1 << 20)
        slope = mul_div(mul_div(explained, _WIDTH << 8, width), 256, cloud.spread)
        centre = _MIDDLE + (cloud.centre >> 4)
        _residuals(cloud.workspace.work, cloud.values, cloud.count, centre, corrections, clip(slope, -32767, 32767))
        cloud.weigh(_WIDTH, self.own["power"])
        self.inverse = clip(self.inverse + mul_div(cloud.shift, sigma, 256), 4 * ONE // 5, 5 * ONE // 2)
        variance = self.variance - mul_div(self.variance, cloud.removed, ONE)
        self.variance = max(variance, self.own["soh_least_variance"])

    def _publish(self) -> None:
        soh = clip(mul_div(ONE, ONE, self.inverse), SOH_MIN, SOH_MAX)
        sigma = mul_div(square_root(self.variance) << 8, soh, self.inverse)
        self.estimates.set_soh(self.cell, soh, sigma)
