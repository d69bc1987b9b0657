"""What the main loop asks of a driver, and the parts that drivers share.

Drivers are made before the core is imported, so that the switches are off even if it cannot be loaded. Their tables
come from host_sim/config/drivers.py, and name the slots of `Bms.inputs` that they fill.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array
    from collections.abc import Sequence
    from typing import Any

    from bms_core import Bms

# Bits of `allowed`.
CHARGE = 1
DISCHARGE = 2
PRECHARGE = 4

NO_BLEEDING = bytes(32)


class Driver:
    """No method raises for a fault of the hardware, or waits for more than a few milliseconds on a working bus."""

    notice = ""  # what is wrong just now, for `bms monitor`
    errors = 0  # failed exchanges with a chip that had been set up
    restarts = 0  # times that the chip had lost its set-up
    trips = 0  # faults that the chip has seen, as in the `trips` output; the caller clears them

    def attach(self, bms: "Bms", config: "dict[str, Any]") -> None:
        """Called once, when the core exists."""

    def poll(self) -> None:
        """Called before each step, and about every 100 ms."""

    def read(self, inputs: "array[int]", late_us: int) -> None:
        """Fill this driver's slots, or leave them missing. The period ended `late_us` ago."""

    def drive(self, allowed: int, bleeding: "Sequence[int]") -> None:
        """Set the switches. `bleeding` has a flag for each cell of the pack."""

    def off(self) -> None:
        self.drive(0, NO_BLEEDING)


class Meter:
    """Turns samples of the current, at any pace, into the mean over each period."""

    def __init__(self, scale: "tuple[int, int]") -> None:
        """`scale` is the core's units in one code, as a fraction."""
        self._numerator, self._denominator = scale
        self._mean = 0
        self.clear()

    def clear(self) -> None:
        self._charge = 0  # codes times microseconds
        self._time_us = 0

    def add(self, charge: int, time_us: int) -> None:
        self._charge += charge
        self._time_us += time_us

    def take(self, late_us: int) -> int:
        """The mean since the last call. What flowed after the period ended is kept for the steps that catch up."""
        time_us = self._time_us
        if time_us:
            divisor = time_us * self._denominator
            self._mean = (self._charge * self._numerator + divisor // 2) // divisor
            self._time_us = min(late_us, time_us)
            self._charge = self._charge * self._time_us // time_us
        return self._mean


def signed16(code: int) -> int:
    return (code ^ 0x8000) - 0x8000
