"""Charge and discharge limits, low-pass filtered (Fridholm, paper 4, 3.3 and 4.3).

The limit is the constant current that takes the first cell to its voltage limit at the end of the horizon,
starting from the measured voltage, or the cell's rated current if that is less:

    v_end(c) = v + growth sum of Rj (xj_end(c) - xj)         xj_end = xj + (1 - exp(-horizon / tau_j)) (c - xj)
    power = c sum of v_end(c)
    published += (1 - exp(-step / a)) (limit - published)

Charge transfer makes v_end concave in |c|. Each step takes one Newton step from the last limit, and the
tangent of a concave curve can only err towards less current.

    c, x            C, Q12, within +-32
    voltages        16 uV
    resistances     16 uV per C
    power           C times mean cell volts, Q12
"""

from array import array

from bms_core.model import Model
from bms_core.viper import Config, const, ints, micropython, ptr32

_ZERO = const(1 << 29)
_PARAMETER_ROW = const(10)
_RESISTANCES = const(5)
_SOFT = const(1)
_MOST_SLOPE = const((1 << 19) - 1)
_MOST_VOLTAGE = const((1 << 19) - 1)

# `state` of one direction.
_CURRENT = const(0)  # the published limits
_POWER = const(1)
_RAW = const(2)  # added to either slot: before the filter
_REMAINDER = const(4)  # likewise: the filter's remainder
_VOLTAGE_LIMIT = const(6)
_RATED = const(7)
_MANTISSA = const(8)  # the filter's gain
_SHIFT = const(9)


@micropython.viper
def _aim(changes: ptr32, slopes: ptr32, drive: ptr32, trial: int, knee: int, sign: int) -> object:
    """How far each state would move under the trial current, and its derivative (Q12), towards the limit."""
    share = (knee << 12) // (knee + trial)
    slopes[_SOFT] = (share * share) >> 12
    for term in range(_RESISTANCES):
        now = sign * (drive[term] - _ZERO)
        if term == _SOFT:
            changes[term] = knee - (knee * knee) // (knee + trial) - now + _ZERO
        else:
            changes[term] = (((trial - now) * slopes[term]) >> 12) + _ZERO
    return None


@micropython.viper
def _solve(
    state: ptr32,
    changes: ptr32,
    slopes: ptr32,
    parameters: ptr32,
    growth: ptr32,
    readings: ptr32,
    scratch: ptr32,
    first_cell: int,
    cells: int,
    sign: int,
) -> object:
    trial = state[_CURRENT + _RAW]
    limit = state[_RATED]
    for cell in range(cells):
        # The margin is divided by the growth, as the product of growth and the sum might not fit.
        margin = sign * (state[_VOLTAGE_LIMIT] - ((readings[first_cell + cell] - _ZERO) >> 4))
        margin = (margin << 10) // (growth[cell] >> 10)
        slope = 1
        for term in range(_RESISTANCES):
            resistance = parameters[cell * _PARAMETER_ROW + term]
            change = changes[term] - _ZERO
            margin -= ((change >> 7) * resistance + (((change & 127) * resistance) >> 7)) >> 5
            slope += (slopes[term] * resistance) >> 12
        scratch[2 * cell] = margin + _ZERO
        scratch[2 * cell + 1] = slope
        whole = margin // slope
        if whole < -32:
            limit = 0
        elif whole < 32:
            part = (margin - whole * slope) << 6
            change = trial + (whole << 12) + ((part // slope) << 6) + ((part % slope) << 6) // slope
            if change < limit:
                limit = change
    if limit < 0:
        limit = 0
    total = 0
    change = limit - trial
    for cell in range(cells):
        slope = scratch[2 * cell + 1]
        margin = scratch[2 * cell] - _ZERO - (((change >> 8) * slope + (((change & 255) * slope) >> 8)) >> 4)
        if margin < 0:
            margin = 0
        if margin > _MOST_VOLTAGE:
            margin = _MOST_VOLTAGE
        margin = state[_VOLTAGE_LIMIT] - sign * (((margin >> 2) * (growth[cell] >> 10)) >> 8)
        if margin > _MOST_VOLTAGE:
            margin = _MOST_VOLTAGE
        if margin > 0:
            total += margin
    state[_CURRENT + _RAW] = limit
    # 1024 / 62500 turns 16 uV into Q10 volts.
    state[_POWER + _RAW] = (limit * (((total // cells) << 10) // 62500)) >> 10
    return None


@micropython.viper
def _smooth(state: ptr32) -> object:
    shift = state[_SHIFT]
    for slot in range(2):
        total = (state[slot + _RAW] - state[slot]) * state[_MANTISSA] + state[slot + _REMAINDER]
        state[slot] = state[slot] + (total >> shift)
        state[slot + _REMAINDER] = total & ((1 << shift) - 1)
    return None


class Limit:
    """The limit in one direction: `sign` is 1 for charge and -1 for discharge."""

    def __init__(self, config: Config, model: Model, sign: int) -> None:
        own = config["limits"]
        side = own["charge" if sign > 0 else "discharge"]
        self.model = model
        self.sign = sign
        self.state = array("i", (0,) * _VOLTAGE_LIMIT + (side["voltage"], side["rated"]) + own["gain"])
        self.slopes = array("i", own["slopes"])
        self.changes = ints(_RESISTANCES)
        self.scratch = ints(2 * model.cells)
        self.current = 0
        self.power = 0

    def step(self) -> None:
        """A brief bad reading holds the limit; a lasting one, or an unknown SOC, makes it zero at once."""
        model = self.model
        measure = model.measure
        state = self.state
        if measure.stale or not model.estimates.ready:
            for slot in range(_VOLTAGE_LIMIT):
                state[slot] = 0
        elif measure.valid:
            history = model.history
            _aim(self.changes, self.slopes, history.drive, state[_CURRENT + _RAW], history.knee, self.sign)
            _solve(
                state,
                self.changes,
                self.slopes,
                model.parameters,
                model.growth,
                measure.readings,
                self.scratch,
                measure.first_cell,
                model.cells,
                self.sign,
            )
            _smooth(state)
        self.current = state[_CURRENT]
        self.power = state[_POWER]
