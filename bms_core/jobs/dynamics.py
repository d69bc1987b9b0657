"""R1 and tau1 online, in float32 (Fridholm, paper 3, 5.2). Series cells share their lags, so it fits the mean cell.

    y = residual + growth R1 x1                 what the first RC pair has to explain
    u = growth R1_file c                        so that the unknown is a ratio, which holds across temperature
    y(k) = alpha y(k-1) + beta u(k) + gamma error(k-1)
    ratio = beta / (1 - alpha)                  tau1 = -dt / ln(alpha)

Both signals pass the same band-pass filter, and are scaled by the pair's drop at 1C. The SOC estimator keeps the
low frequencies (5.5): its corrections are taken out of y, the high-pass removes what error it has left, and nothing
is learnt near rest or before the SOC is known. What is learnt goes into the model that the estimator uses.
"""

from array import array
from math import exp, frexp, log

from bms_core.bms import Bms
from bms_core.jobs.adaptive import AdaptiveKalman
from bms_core.viper import Config, const, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_END = const(0)
_RATE = const(11)
_FIRST_LAG = const(13)
_READY = const(23)
_FIRST_ROW = const(68)
_ROW = const(32)
_USABLE = const(3)
_GROWTH = const(12)
_RESISTANCES = const(14)
_OCV = const(26)
_OCV_CHANGE = const(27)
_RESIDUAL = const(29)

# From jobs/slots.py.
_R1 = const(57)
_TAU1 = const(58)

# From limits.py.
_LAG_GAIN = const(27)

# From jobs/probe.py.
_NODES = const(5)
_NODE = const(7)

# Where the other stages keep what depends on the first pair.
_TABLE_COLUMN = const(2)
_TABLE_WIDTH = const(8)
_HISTORY_GAIN = const(15)
_RESISTANCE_RESPONSE = const(5)

_RANGE = 4.0  # by which the ratio and tau1 may differ from the file's, either way
_DEAD_ZONE = 0.05  # of the scaled signals
_NOISE = 0.03
_SAMPLES_A_REPORT = const(30)


class Job:
    def __init__(self, config: Config, bms: Bms) -> None:
        table = config["dynamics"]
        parameters = bms.parameters.table
        self._bms = bms
        self._file_tau_s = table["tau_s"]
        self._file_r1 = words([parameters[at] for at in range(_TABLE_COLUMN, len(parameters), _TABLE_WIDTH)])
        self._spans_ms = config["forecast"]["spans_ms"]
        self._step_s = config["step_ms"] / 1000
        self._stride = table["stride"]
        self._sample_s = self._stride * self._step_s
        self._smoothing = 1 - exp(-4 * self._sample_s / table["tau_s"])
        self._forgetting = 1 - exp(-self._sample_s / (6 * table["tau_s"]))
        self.estimate = array("f", (1.0, table["tau_s"]))  # the ratio and tau1
        self._applied = 0.0  # the ratio that is in the model; 0 until the first run
        self._filter = AdaptiveKalman([0.0] * 3, [0.1, 0.1, 0.1], [0.008, 0.008, 0.01])
        self._samples = 0
        self._restart()

    def _restart(self) -> None:
        self._ocv = self._corrected = self._steps = 0
        self._input = self._error = 0.0
        self._raw: "tuple[float, float] | None" = None
        self._high = [0.0, 0.0]
        self._band = [0.0, 0.0]

    def learnt(self) -> "list[memoryview[float]]":
        return [memoryview(self.estimate)]

    def run(self, bus: ptr32) -> None:
        if not self._applied:
            alpha = exp(-self._sample_s / self.estimate[1])
            self._filter.theta[:2] = [alpha, self.estimate[0] * (1 - alpha)]
            self._apply()
            return
        rows = range(_FIRST_ROW, bus[_END], _ROW)
        r1 = sum(bus[row + _RESISTANCES + _TABLE_COLUMN] * (bus[row + _GROWTH] / 1048576) for row in rows)
        bus[_R1] = int(r1)
        if not (bus[_READY] and all(bus[row + _USABLE] for row in rows)):
            self._restart()
            return
        ocv = sum(bus[row + _OCV] for row in rows)
        if self._ocv:
            self._corrected += ocv - self._ocv - sum(bus[row + _OCV_CHANGE] - _ZERO for row in rows)
        self._ocv = ocv
        self._input += r1 / self._applied * (bus[_RATE] - _ZERO) / 4096
        self._steps += 1
        if self._steps == self._stride:
            y = sum(bus[row + _RESIDUAL] - _ZERO for row in rows) + r1 * (bus[_FIRST_LAG] - _ZERO) / 4096
            self._sample(y, self._input / self._stride, 1 + r1 / self._applied)
            self._input = 0.0
            self._steps = self._corrected = 0

    def _sample(self, y: float, u: float, scale: float) -> None:
        raw, self._raw = self._raw, (y, u)
        if raw is None:
            return
        high, band = self._high, self._band
        before = band[0] / scale
        for index, change in enumerate((y - raw[0] + self._corrected, u - raw[1])):
            high[index] += change - self._forgetting * high[index]
            band[index] += self._smoothing * (high[index] - band[index])
        phi = [before, band[1] / scale, self._error]
        theta = self._filter.theta
        error = band[0] / scale - sum(theta[index] * phi[index] for index in range(3))
        self._error = error = max(-1.0, min(error, 1.0))
        if abs(phi[1]) < _DEAD_ZONE:
            return
        # The model's error grows with the load, and a sample far out is taken to be noisy.
        self._filter.update(phi, error, _NOISE * _NOISE * (1 + phi[1] * phi[1]) + error * error)
        slowest = exp(-self._sample_s / (self._file_tau_s * _RANGE))
        theta[0] = max(slowest ** (_RANGE * _RANGE), min(theta[0], slowest))
        theta[1] = max((1 - theta[0]) / _RANGE, min(theta[1], (1 - theta[0]) * _RANGE))
        theta[2] = max(-0.95, min(theta[2], 0.95))
        self._samples += 1
        if self._samples % _SAMPLES_A_REPORT == 0:
            self.estimate[0] = theta[1] / (1 - theta[0])
            self.estimate[1] = -self._sample_s / log(theta[0])
            self._apply()

    def _apply(self) -> None:
        """Give the stages what they would have had from a cell file with this pair."""
        bms = self._bms
        ratio, tau_s = self.estimate
        self._applied = ratio
        bms.bus[_TAU1] = round(1000 * tau_s)
        table = bms.parameters.table
        factor = round(1024 * ratio)
        for index, r1 in enumerate(self._file_r1):
            table[_TABLE_WIDTH * index + _TABLE_COLUMN] = min((r1 * factor + 512) >> 10, 0xFFFF)

        gain = 1 - exp(-self._step_s / tau_s)
        shift = 11 - frexp(gain)[1]
        lag = (round(gain * (1 << shift)), shift, max(1, round(tau_s * log(2))), 0, 0)
        bms.history.own[_HISTORY_GAIN : _HISTORY_GAIN + len(lag)] = words(lag)
        bms.resistance.own[_RESISTANCE_RESPONSE] = round(1024 * (1 - exp(-1 / tau_s)))
        gains = [round(4096 * (1 - exp(-span_ms / 1000 / tau_s))) for span_ms in self._spans_ms]
        for limit in bms.limits:
            limit.own[_LAG_GAIN] = gains[1]
        forecast = bms.jobs[0]
        forecast.energy.taus[0] = bms.bus[_TAU1]
        for node, node_gain in enumerate(gains):
            forecast.probe.own[_NODES + _NODE * node] = node_gain
