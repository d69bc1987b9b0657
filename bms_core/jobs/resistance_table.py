"""The resistance at every temperature, learnt from today's, in float32 (Fridholm, paper 2).

The table holds the mean cell's resistance over the file's. The RLS is the paper's local estimator: its growth is
the measurement, and as a cell's temperature changes, the table carries its growth along. `resistance_soh` is the
file's resistance at 25 C over the worst cell's there, whatever the temperature is now.
"""

from array import array

from bms_core.bms import Bms
from bms_core.viper import Config, const, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_ONE = const(1 << 24)
_END = const(0)
_VALID = const(1)
_SLEPT = const(3)
_RATE = const(11)
_READY = const(23)
_FIRST_ROW = const(68)
_ROW = const(32)
_TEMPERATURE = const(2)
_GROWTH = const(12)

# From jobs/slots.py.
_RESISTANCE_SOH = const(59)

_EXCITATIONS = const(100)  # changes of current that make one measurement: half of what the RLS remembers
_NOISE = 0.03**2
_ADAPTATION = 2e-4  # the paper's gamma, for each measurement
_REFERENCE_C = 25.0


class TableFilter:
    """A Kalman filter over a look-up table. `ageing` is the covariance of its values over a life, row by row."""

    def __init__(self, knots: "list[float]", values: "list[float]", ageing: "list[float]", adaptation: float) -> None:
        self._knots = knots
        self._ageing = array("f", ageing)
        self._adaptation = adaptation
        self.values = array("f", values)
        self.covariance = array("f", ageing)

    def _locate(self, at: float) -> "tuple[int, float]":
        knots = self._knots
        low = 0
        while low < len(knots) - 2 and at > knots[low + 1]:
            low += 1
        return low, max(0.0, min((at - knots[low]) / (knots[low + 1] - knots[low]), 1.0))

    def at(self, at: float) -> float:
        low, share = self._locate(at)
        return self.values[low] + share * (self.values[low + 1] - self.values[low])

    def update(self, at: float, measured: float, noise: float) -> None:
        covariance, ageing = self.covariance, self._ageing
        size = len(self.values)
        every = range(size)
        # No variance may pass that of a whole life. Scaling rows and columns keeps the matrix positive.
        scales = []
        for index in range(0, size * size, size + 1):
            scales.append(min(1.0, ageing[index] / (covariance[index] + self._adaptation * ageing[index])) ** 0.5)
        for index in range(size * size):
            grown = covariance[index] + self._adaptation * ageing[index]
            covariance[index] = grown * (scales[index // size] * scales[index % size])
        low, share = self._locate(at)
        links = [(1 - share) * covariance[row * size + low] + share * covariance[row * size + low + 1] for row in every]
        total = (1 - share) * links[low] + share * links[low + 1] + noise
        error = measured - self.at(at)
        for row in every:
            self.values[row] += links[row] * error / total
            for column in every:
                covariance[row * size + column] -= links[row] * links[column] / total


def _celsius(stored: int) -> float:
    return (stored - _ZERO) / 1000


class Job:
    def __init__(self, config: Config, bms: Bms) -> None:
        table = config["resistance_table"]
        self.table = TableFilter(table["knots_c"], [1.0] * len(table["knots_c"]), table["covariance"], _ADAPTATION)
        self._dead_zone = config["resistance"]["dead_zone"]
        self._temperatures = words([0] * config["cells"])  # at which each growth holds; 0 if there is none yet
        self._last_rate = _ZERO
        self._excitations = 0
        self._mean_growth = self._mean_c = 0.0
        self._stride = max(1, 10000 // config["step_ms"])
        self._wait = 0

    def learnt(self) -> "list[memoryview[float] | memoryview[int]]":
        return [memoryview(self.table.values), memoryview(self.table.covariance), memoryview(self._temperatures)]

    def run(self, bus: ptr32) -> None:
        excited = abs(bus[_RATE] - self._last_rate) > self._dead_zone
        self._last_rate = bus[_RATE]
        if not bus[_VALID]:
            return
        rows = range(_FIRST_ROW, bus[_END], _ROW)
        if excited and bus[_READY]:
            self._excitations += 1
            self._mean_growth += sum(bus[row + _GROWTH] for row in rows) / (1048576.0 * len(rows) * _EXCITATIONS)
            self._mean_c += sum(_celsius(bus[row + _TEMPERATURE]) for row in rows) / (len(rows) * _EXCITATIONS)
            if self._excitations == _EXCITATIONS:
                self.table.update(self._mean_c, self._mean_growth, _NOISE)
                self._excitations = 0
                self._mean_growth = self._mean_c = 0.0
                return
        self._wait -= 1
        if self._wait < 0 or bus[_SLEPT]:
            self._wait = self._stride - 1
            self._carry(bus, rows)

    def _ratio(self, celsius: float) -> float:
        return max(0.25, min(self.table.at(celsius), 8.0))

    def _carry(self, bus: ptr32, rows: range) -> None:
        worst = 0.0
        for cell, row in enumerate(rows):
            now = bus[row + _TEMPERATURE]
            here = self._ratio(_celsius(now))
            growth = bus[row + _GROWTH] * here / self._ratio(_celsius(self._temperatures[cell] or now))
            bus[row + _GROWTH] = max(1 << 18, min(round(growth), (8 << 20) - 1))
            self._temperatures[cell] = now
            worst = max(worst, bus[row + _GROWTH] / here)
        bus[_RESISTANCE_SOH] = int(_ONE * min(1048576 / (worst * self._ratio(_REFERENCE_C)), 4.0))
