"""Each cell's capacity from rest voltages, by a Kalman filter in float32 (Fridholm, 5.2).

    soc_2 - soc_1 = counted / soh

Both SOCs are read from the voltage after a long rest, never taken from the estimator, which depends on the
capacity. The state is 1 / soh, which makes the measurement linear. Its noise is the two readings' errors, which are
large where the OCV is flat, and what an error of the current sensor adds between them.
"""

from array import array

from bms_core.bms import Bms
from bms_core.ocv import ocv_at, soc_at
from bms_core.viper import Config, const, ptr32

# From slots.py.
_ZERO = const(1 << 29)
_ONE = const(1 << 24)
_UNKNOWN_SLEEP = const(1 << 29)
_END = const(0)
_VALID = const(1)
_STALE = const(2)
_SLEPT = const(3)
_COUNTED = const(10)
_RATE = const(11)
_READY = const(23)
_BLEED_STEPS = const(42)
_FIRST_ROW = const(68)
_ROW = const(32)
_VOLTAGE = const(0)
_SOH = const(6)
_SOH_SIGMA = const(7)
_SOC_PER_COUNT = const(8)
_BLEED = const(10)
_SURFACE = const(23)
_SURFACE_OFFSET = const(24)
_RESIDUAL = const(29)
_ERROR = const(30)
_COUNT_GAIN = const(54976)

# From jobs/slots.py.
_CAPACITY_READINGS = const(60)

_RESTING = const(102)  # C/40
_FIRST_SIGMA = 0.1
_WALK = 0.003**2  # of 1 / soh, for each capacity of throughput
_GAIN_ERROR = 0.005
_OFFSET_ERROR = 0.001 / 3600  # SOC a second
_LEAST_SWING = 0.2
_WORST_READING = 0.05  # sigma of SOC

# One cell.
_INVERSE = const(0)
_VARIANCE = const(1)
_FIRST_SOC = const(2)  # the reading that the count starts from
_FIRST_VARIANCE = const(3)  # 0 if there is no such reading
_CHARGE = const(4)
_SECONDS = const(5)
_CELL = const(6)


class Job:
    def __init__(self, config: Config, bms: Bms) -> None:
        table = config["capacity"]
        self._ocv = bms.model.ocv
        self._rest_ms = table["rest_ms"]
        self._voltage_error = table["voltage_error"]
        self._step_ms = config["step_ms"]
        self._drain = table["drain"]
        self.state = array("f", [1.0, _FIRST_SIGMA**2, 0.0, 0.0, 0.0, 0.0] * config["cells"])
        # Counted in integers and added up now and then, as a float32 sum would stall on small currents.
        self._counted = self._throughput = self._elapsed_ms = self._rested_ms = 0
        self._bled = [0] * config["cells"]
        self._published = False

    def learnt(self) -> "list[memoryview[float]]":
        return [memoryview(self.state)]

    def run(self, bus: ptr32) -> None:
        slept = bus[_SLEPT]
        if slept == _UNKNOWN_SLEEP:
            self._rested_ms = 0
            for at in range(0, len(self.state), _CELL):
                self.state[at + _FIRST_VARIANCE] = 0.0
        elif slept:
            self._rested_ms += min(slept, 86400) * 1000
        counted = bus[_COUNTED] - _ZERO
        self._counted += counted
        self._throughput += abs(counted)
        self._elapsed_ms += self._step_ms
        if bus[_BLEED_STEPS]:
            for cell in range(len(self._bled)):
                self._bled[cell] += bus[_FIRST_ROW + _ROW * cell + _BLEED]
        resting = abs(bus[_RATE] - _ZERO) < _RESTING and not bus[_STALE]
        self._rested_ms = self._rested_ms + self._step_ms if resting else 0
        rested = self._rested_ms >= self._rest_ms and bus[_READY] and bus[_VALID] and not bus[_BLEED_STEPS]
        if rested or self._elapsed_ms >= 60000 or not self._published:
            self._add_up(bus)
            if rested:
                self._rested_ms = 0
                used = [self._read(bus, cell) for cell in range(len(self._bled))]
                bus[_CAPACITY_READINGS] += any(used)
            self._publish(bus)

    def _add_up(self, bus: ptr32) -> None:
        state = self.state
        for cell, steps in enumerate(self._bled):
            at = _CELL * cell
            state[at + _CHARGE] += self._counted / 1e7 - steps * self._drain * bus[_FIRST_ROW + _ROW * cell + _VOLTAGE]
            state[at + _SECONDS] += self._elapsed_ms / 1000
            state[at + _VARIANCE] = min(state[at + _VARIANCE] + _WALK * self._throughput / 1e7, _FIRST_SIGMA**2)
            self._bled[cell] = 0
        self._counted = self._throughput = self._elapsed_ms = 0

    def _read(self, bus: ptr32, cell: int) -> bool:
        """Whether the reading told something of the capacity."""
        state, at, row = self.state, _CELL * cell, _FIRST_ROW + _ROW * cell
        voltage = ocv_at(self._ocv, bus[row + _SURFACE]) + bus[row + _RESIDUAL] - _ZERO
        error = bus[row + _ERROR] + self._voltage_error
        soc = (soc_at(self._ocv, voltage) - bus[row + _SURFACE_OFFSET] + _ZERO) / _ONE
        sigma = (soc_at(self._ocv, voltage + 2 * error) - soc_at(self._ocv, voltage - 2 * error)) / (4 * _ONE) + 0.002
        if sigma > _WORST_READING:
            return False
        charge = state[at + _CHARGE]
        doubt = state[at + _FIRST_VARIANCE] + (_OFFSET_ERROR * state[at + _SECONDS]) ** 2
        used = state[at + _FIRST_VARIANCE] > 0 and abs(charge) >= _LEAST_SWING
        if used:
            noise = doubt + sigma * sigma + (_GAIN_ERROR * charge) ** 2
            surprise = soc - state[at + _FIRST_SOC] - charge * state[at + _INVERSE]
            # Charge that went uncounted makes an outlier, which moves the estimate by three sigmas at most.
            total = max(noise + charge * charge * state[at + _VARIANCE], surprise * surprise / 9)
            gain = state[at + _VARIANCE] * charge / total
            state[at + _INVERSE] = max(0.8, min(state[at + _INVERSE] + gain * surprise, 2.5))
            state[at + _VARIANCE] *= 1 - gain * charge
        if used or not state[at + _FIRST_VARIANCE] or sigma * sigma < doubt / 2:
            state[at + _FIRST_SOC : at + _CELL] = array("f", (soc, sigma * sigma, 0.0, 0.0))
        return used

    def _publish(self, bus: ptr32) -> None:
        self._published = True
        for cell, row in enumerate(range(_FIRST_ROW, bus[_END], _ROW)):
            inverse = self.state[_CELL * cell + _INVERSE]
            # The sensor's gain error is the same in every measurement, so it never averages out.
            sigma = (self.state[_CELL * cell + _VARIANCE] + _GAIN_ERROR**2) ** 0.5
            bus[row + _SOH] = round(_ONE / inverse)
            bus[row + _SOH_SIGMA] = round(_ONE * sigma / (inverse * inverse))
            bus[row + _SOC_PER_COUNT] = round(_COUNT_GAIN * inverse)
