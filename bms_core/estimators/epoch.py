"""What a capacity filter measures: over an epoch, the SOC filter's change of SOC against the charge counted."""

from array import array

from bms_core import slots
from bms_core.estimators.window import Window
from bms_core.viper import Config, const

LEAST_SOH = 0.4
MOST_SOH = 1.25

_LONGEST_SLEEP_S = const(86400)

_SECONDS = const(0)
_CHARGE = const(1)  # over the cell file's capacity
_CORRECTIONS = const(2)  # of the SOC
_VARIANCE = const(3)  # of the SOC when the epoch began


class Epoch:
    def __init__(self, table: Config, window: Window) -> None:
        self.length_s: float = table["epoch_s"]
        self.gate: float = table["soh_gate"]
        self.window = window
        self.own = array("f", (0, 0, 0, 0))

    def begin(self, variance: float) -> None:
        self.own[_SECONDS] = self.own[_CHARGE] = self.own[_CORRECTIONS] = 0
        self.own[_VARIANCE] = variance

    def wake(self, slept_s: int, variance: float) -> None:
        """What was lost in a long sleep, or in one of unknown length, would be mistaken for capacity."""
        if slept_s > _LONGEST_SLEEP_S:
            self.begin(variance)

    def count(self) -> None:
        self.own[_SECONDS] += self.window.seconds
        self.own[_CHARGE] += self.window.moved * self.window.fraction(slots.SOH)

    def end(self, correction: float, variance: float) -> "tuple[float, float, float] | None":
        """Add a correction. If that ends an epoch: its charge, its change of SOC, and the variance of that.

        One that moved too little charge gives nothing, as the model's error would be mistaken for capacity.
        """
        own = self.own
        own[_CORRECTIONS] += correction
        if own[_SECONDS] < self.length_s:
            return None
        charge = own[_CHARGE]
        result = charge, charge / self.window.fraction(slots.SOH) + own[_CORRECTIONS], own[_VARIANCE] + variance
        self.begin(variance)
        return result if abs(charge) > self.gate else None
