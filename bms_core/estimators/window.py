"""One cell as a float filter sees it: means over the steps since its last turn, in volts and fractions.

The integer stages count the charge and run the cell model. A filter works on their errors, which are small
numbers, so float32 loses nothing: the SOC itself stays on the bus, in Q24.
"""

from bms_core import slots
from bms_core.bms import Bms
from bms_core.pf.window import empty
from bms_core.viper import Config, const, ptr32

VOLT = 16e-6  # the bus's unit of voltage

# Slots of the sums, as in pf/window.py.
_STEPS = const(0)
_NET = const(1)
_THROUGHPUT = const(2)
_SAMPLES = const(3)
_RESIDUALS = const(4)
_ERRORS = const(5)


class Window:
    def __init__(self, config: Config, bms: Bms, cell: int, sums: ptr32) -> None:
        self.bus = bms.bus
        self.table = bms.model.ocv
        self.cell = cell
        self.row = slots.FIRST_ROW + slots.ROW * cell
        self.sums = sums
        self.step_s: float = config["step_ms"] / 1000
        self.sensor_error_v: float = config["estimator"]["sensor_error_v"]
        # A simpler voltage model has no surface SOC, and adds up how far its residuals are from the shared model's.
        self.surface = slots.SOC if config["estimator"]["model"] else slots.SURFACE
        self.departures_v = 0.0
        self.seconds = self.moved = self.throughput = 0.0  # the last two are of SOC
        self.place = 0.0  # the SOC at which the model reads its OCV
        self.seen_v = 0.0  # the OCV that the measured voltage implies
        self.error_v = 0.0  # how far out that tends to be

    def steps(self) -> int:
        return self.sums[_STEPS]

    def close(self) -> bool:
        """Take the means and start again. Says whether there was any good reading."""
        sums = self.sums
        samples = sums[_SAMPLES]
        self.seconds = sums[_STEPS] * self.step_s
        self.moved = (sums[_NET] - slots.ZERO) / slots.ONE
        self.throughput = sums[_THROUGHPUT] / slots.ONE
        if samples:
            departure_v = self.departures_v / samples
            self.place = (self.bus[self.row + self.surface] - slots.SOC_ZERO) / slots.ONE
            self.seen_v = self.ocv(self.place) + (sums[_RESIDUALS] - slots.ZERO) * VOLT / samples + departure_v
            self.error_v = sums[_ERRORS] * VOLT / samples + self.sensor_error_v + abs(departure_v)
        self.discard()
        return samples > 0

    def discard(self) -> None:
        empty(self.sums)
        self.departures_v = 0.0

    def ocv(self, soc: float) -> float:
        table = self.table
        at = min(max(soc * 256 + 32, 0.0), 319.99)
        index = int(at)
        return (table[index] + (table[index + 1] - table[index]) * (at - index)) * VOLT

    def volts(self, slot: int) -> float:
        return self.bus[self.row + slot] * VOLT

    def fraction(self, slot: int) -> float:
        return self.bus[self.row + slot] / slots.ONE

    def growth(self) -> float:
        return self.bus[self.row + slots.GROWTH] / (1 << 20)

    def soc(self) -> float:
        return (self.bus[self.row + slots.SOC] - slots.SOC_ZERO) / slots.ONE

    def move_soc(self, change: float) -> None:
        slot = self.row + slots.SOC
        self.bus[slot] = min(max(self.bus[slot] + round(change * slots.ONE), 0), slots.SOC_END - 1)
        self.place += change

    def show_sigma(self, slot: int, sigma: float) -> None:
        self.bus[self.row + slot] = round(min(sigma, 0.5) * slots.ONE)

    def show_soh(self, soh: float) -> None:
        self.bus[self.row + slots.SOH] = round(soh * slots.ONE)
        self.bus[self.row + slots.SOC_PER_COUNT] = round(slots.COUNT_GAIN / soh)
