"""The Coulomb count.

    counted = efficiency (current - offset) step / capacity      the efficiency acts on charge only
    soc += (counted - bled) / soh

Every division carries its remainder into the next step, so no current is too small to count.

    current     the input's unit; 1C is between 1e5 and 2**20 of them; within +-32C
    counted     1e-7 of the cell file's capacity; within +-0.54
    rate        C, Q12
"""

from array import array

from bms_core.estimates import Estimates
from bms_core.measure import Measure
from bms_core.viper import Config, const, ints, micropython, ptr32

_ZERO = const(1 << 29)
_SOC_END = const(5 << 22)
_RATE_LIMIT = const((32 << 12) - 1)

_NUMERATOR = const(0)  # counts for one unit of current over one step, as a fraction
_DENOMINATOR = const(1)
_LOSS = const(2)  # 1 - efficiency, Q16, at most 0.25
_REMAINDER = const(3)
_LOSS_REMAINDER = const(4)


@micropython.viper
def _count(state: ptr32, current: int) -> int:
    numerator = state[_NUMERATOR]
    denominator = state[_DENOMINATOR]
    part = (current % denominator) * numerator + state[_REMAINDER]
    state[_REMAINDER] = part % denominator
    counted = (current // denominator) * numerator + part // denominator
    if current > 0:
        part = (counted & 0xFFFF) * state[_LOSS] + state[_LOSS_REMAINDER]
        state[_LOSS_REMAINDER] = part & 0xFFFF
        counted -= (counted >> 16) * state[_LOSS] + (part >> 16)
    return counted


@micropython.viper
def _rate(current: int, one_c: int) -> int:
    whole = current // one_c
    rate = (whole << 12) + ((((current - whole * one_c) << 9) + (one_c >> 4)) // (one_c >> 3))
    if rate > _RATE_LIMIT:
        return _RATE_LIMIT
    if rate < 0 - _RATE_LIMIT:
        return 0 - _RATE_LIMIT
    return rate


@micropython.viper
def _advance(
    soc: ptr32, soc_per_count: ptr32, bled: ptr32, remainders: ptr32, moved: ptr32, cells: int, counted: int
) -> object:
    for cell in range(cells):
        own = counted - bled[cell]
        gain = soc_per_count[cell]
        high = (own >> 11) * gain
        low = ((high & 15) << 11) + (own & 2047) * gain + remainders[cell]
        remainders[cell] = low & 0x7FFF
        change = (high >> 4) + (low >> 15)
        moved[cell] = change + _ZERO
        change += soc[cell]
        if change < 0:
            change = 0
        if change >= _SOC_END:
            change = _SOC_END - 1
        soc[cell] = change
    return None


class Counter:
    """Counts the measured current into every cell's SOC."""

    def __init__(self, config: Config, measure: Measure, estimates: Estimates) -> None:
        own = config["counter"]
        self.measure = measure
        self.estimates = estimates
        self.cells: int = config["cells"]
        self.one_c: int = own["one_c"]
        self.state = array("i", (own["numerator"], own["denominator"], own["loss"], 0, 0))
        self.remainders = ints(self.cells)
        self.bled = ints(self.cells)  # counts that each cell loses to balancing in a step, at most 0.1
        self.moved = ints(self.cells, _ZERO)  # each cell's change of SOC in this step, Q24, plus 2**29
        self.counted = 0
        self.rate = 0

    def step(self) -> None:
        measure = self.measure
        estimates = self.estimates
        current = 0
        if measure.ages[0] <= measure.stale_steps:
            current = measure.readings[0] - _ZERO - estimates.offset
        self.rate = _rate(current, self.one_c)
        self.counted = counted = _count(self.state, current)
        _advance(estimates.soc, estimates.soc_per_count, self.bled, self.remainders, self.moved, self.cells, counted)
