"""An SOC for people to watch: it never jumps, and never moves against the current.

It heads for the estimate, stretched so that 100 % comes a little before full and 0 % a little before empty,
at no more than twice the counted change plus a slow creep. While a cell is held at its lower voltage limit
it heads for 0, as no more can be drawn whatever the cell still holds, and stays there until a charge.

    fractions       Q24
"""

from bms_core.counter import Counter
from bms_core.viper import Config, const, micropython, ptr32

_ZERO = const(1 << 29)
_ONE = const(1 << 24)
_MARGIN = const((1 << 24) // 66)  # at each end; the rest is stretched by 1 + 1/32


@micropython.viper
def _lowest(readings: ptr32, first: int, end: int) -> int:
    lowest = readings[first]
    for channel in range(first, end):
        if readings[channel] < lowest:
            lowest = readings[channel]
    return lowest - _ZERO


@micropython.viper
def _approach(shown: int, soc: int, direction: int, reach: int) -> int:
    soc -= _MARGIN
    soc += soc >> 5
    if soc < 0:
        soc = 0
    if soc > _ONE:
        soc = _ONE
    if soc > shown + reach:
        soc = shown + reach
    if soc < shown - reach:
        soc = shown - reach
    if (soc - shown) * direction < 0:
        return shown
    return soc


class Display:
    SAVED = ("soc", "started", "low_steps")

    def __init__(self, config: Config, counter: Counter) -> None:
        own = config["display"]
        self.counter = counter
        self.creep: int = own["creep"]
        self.empty_uv: int = own["empty_uv"]
        self.empty_steps: int = own["empty_steps"]
        self.resting: int = own["resting"]
        self.soc = 0
        self.started = 0
        self.low_steps = 0

    def step(self, soc: int) -> None:
        counter = self.counter
        measure = counter.measure
        if not (self.started and counter.estimates.ready):
            # Nothing is on show yet, so it may jump; after a sleep it does only if it is far out.
            if not self.started or abs(soc - self.soc) > 4 * _MARGIN:
                self.soc = _approach(0, soc, 0, _ONE)
                self.started = int(counter.estimates.ready)
            return
        direction = 0
        if counter.rate > self.resting:
            direction = 1
        elif counter.rate < 0 or measure.readings[0] < _ZERO:
            direction = -1
        if direction > 0 or self.low_steps < self.empty_steps:
            low = direction < 0 and _lowest(measure.readings, measure.first_cell, measure.count) <= self.empty_uv
            self.low_steps = self.low_steps + 1 if low and measure.valid else 0
        reach = self.creep + 2 * abs(counter.moved[0] - _ZERO)
        if self.low_steps >= self.empty_steps:
            soc = 0
            reach += 4 * self.creep
        self.soc = _approach(self.soc, soc, direction, reach)
