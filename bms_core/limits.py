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

from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_END = const(0)
_VALID = const(1)
_STALE = const(2)
_RATE = const(11)
_READY = const(23)
_CHARGE_LIMIT = const(32)
_DISCHARGE_LIMIT = const(34)
_FIRST_ROW = const(68)
_ROW = const(32)
_VOLTAGE = const(0)
_GROWTH = const(12)
_RESISTANCES = const(14)

_TERMS = const(5)
_SOFT_TERM = const(1)
_MOST_VOLTAGE = const((1 << 19) - 1)

_RAW = const(0)  # the current and then the power, before the filter
_REMAINDER = const(2)  # the filter's, for each of those
_OUTPUT = const(4)  # their first slot on the bus
_CHARGING = const(5)
_VOLTAGE_LIMIT = const(6)
_RATED = const(7)
_KNEE = const(8)
_MANTISSA = const(9)  # the filter's gain
_SHIFT = const(10)
_SLOPES = const(11)  # for each term: the derivative of its state at the horizon by the current, Q12
_CHANGES = const(16)  # and how far the trial current would move that state towards the limit, plus _ZERO
_CELLS = const(21)  # for each cell: its margin at the trial current, plus _ZERO, and its resistance


@micropython.viper
def _solve(bus: ptr32, own: ptr32) -> object:
    sign = 2 * own[_CHARGING] - 1
    trial = own[_RAW]
    knee = own[_KNEE]
    term = 0
    while term < _TERMS:
        change = trial - sign * (bus[_RATE + term] - _ZERO)
        if term == _SOFT_TERM:
            slope = (knee << 12) // (knee + trial)
            own[_SLOPES + term] = (slope * slope) >> 12
            change += knee - (knee * knee) // (knee + trial) - trial
        else:
            change = (change * own[_SLOPES + term]) >> 12
        own[_CHANGES + term] = change + _ZERO
        term += 1

    limit = own[_RATED]
    at = _CELLS
    row = _FIRST_ROW
    while row < bus[_END]:
        # The margin is divided by the growth, as the product of growth and the sum might not fit.
        margin = sign * (own[_VOLTAGE_LIMIT] - (bus[row + _VOLTAGE] >> 4))
        margin = (margin << 10) // (bus[row + _GROWTH] >> 10)
        slope = 1
        term = 0
        while term < _TERMS:
            resistance = bus[row + _RESISTANCES + term]
            change = own[_CHANGES + term] - _ZERO
            margin -= ((change >> 7) * resistance + (((change & 127) * resistance) >> 7)) >> 5
            slope += (own[_SLOPES + term] * resistance) >> 12
            term += 1
        own[at] = margin + _ZERO
        own[at + 1] = slope
        change = margin // slope
        if change < -32:
            limit = 0
        elif change < 32:
            margin = (margin - change * slope) << 6
            change = trial + (change << 12) + ((margin // slope) << 6) + ((margin % slope) << 6) // slope
            if change < limit:
                limit = change
        at += 2
        row += _ROW
    if limit < 0:
        limit = 0
    own[_RAW] = limit
    return _find_power(bus, own, limit - trial)


@micropython.viper
def _find_power(bus: ptr32, own: ptr32, change: int) -> object:
    """`change` is how far the limit lies from the trial current."""
    total = 0
    at = _CELLS
    row = _FIRST_ROW
    while row < bus[_END]:
        slope = own[at + 1]
        margin = own[at] - _ZERO - (((change >> 8) * slope + (((change & 255) * slope) >> 8)) >> 4)
        if margin < 0:
            margin = 0
        if margin > _MOST_VOLTAGE:
            margin = _MOST_VOLTAGE
        margin = ((margin >> 2) * (bus[row + _GROWTH] >> 10)) >> 8
        voltage = own[_VOLTAGE_LIMIT] + margin - 2 * own[_CHARGING] * margin
        if voltage > _MOST_VOLTAGE:
            voltage = _MOST_VOLTAGE
        if voltage > 0:
            total += voltage
        at += 2
        row += _ROW
    # 1024 / 62500 turns 16 uV into Q10 volts.
    own[_RAW + 1] = (own[_RAW] * (((total // ((at - _CELLS) >> 1)) << 10) // 62500)) >> 10
    return None


class Limit:
    """The limit in one direction: `side` is "charge" or "discharge"."""

    def __init__(self, config: Config, side: str) -> None:
        table = config["limits"]
        where = (_CHARGE_LIMIT, 1) if side == "charge" else (_DISCHARGE_LIMIT, 0)
        bounds = (table[side]["voltage"], table[side]["rated"], config["history"]["knee"])
        scratch = (0,) * (_TERMS + 2 * config["cells"])
        self.own = words((0,) * _OUTPUT + where + bounds + table["gain"] + table["slopes"] + scratch)

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        """A brief bad reading holds the limit; a lasting one, or an unknown SOC, makes it zero at once."""
        own = ptr32(self.own)
        output = own[_OUTPUT]
        if bus[_STALE] or bus[_READY] == 0:
            own[_RAW] = 0
            bus[output] = 0
            bus[output + 1] = 0
        elif bus[_VALID]:
            _solve(bus, own)
            shift = own[_SHIFT]
            for index in range(2):
                total = (own[_RAW + index] - bus[output + index]) * own[_MANTISSA] + own[_REMAINDER + index]
                bus[output + index] = bus[output + index] + (total >> shift)
                own[_REMAINDER + index] = total & ((1 << shift) - 1)
        return None
