"""The short-horizon charge and discharge limits (Fridholm, paper 4, 3.3 and 4.3).

The limit is the constant current that takes the first cell to its voltage limit at the end of the horizon,
starting from the measured voltage, or the rated current if that is less:

    v_end(c) = v + growth sum of Rj (xj_end(c) - xj)         xj_end = xj + (1 - exp(-horizon / tau_j)) (c - xj)
    limit = c / stretch         power = limit mean of v_end(c)

The rated current tapers to zero at the edges of the temperature and SOC windows. `stretch` stands for what this
model leaves out, the movement of the surface SOC; jobs/horizons.py keeps it up to date. A limit falls at once, and
rises through the low-pass filter.

Charge transfer makes v_end concave in |c|. Each step takes one Newton step from the last limit, and the
tangent of a concave curve can only err towards less current.

    c, x            C, Q12, within +-32
    voltages        16 uV
    resistances     16 uV per C
    power           C times mean cell volts, Q12
    stretch         Q10, 1 to 8
"""

from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_END = const(0)
_VALID = const(1)
_STALE = const(2)
_LOWEST_VOLTAGE = const(6)
_COLDEST = const(8)
_HOTTEST = const(9)
_RATE = const(11)
_READY = const(23)
_PACK_SOC = const(25)
_PACK_SOH = const(27)
_DISCHARGE_LIMIT = const(34)
_ALLOWED = const(36)
_FIRST_ROW = const(68)
_ROW = const(32)
_VOLTAGE = const(0)
_GROWTH = const(12)
_RESISTANCES = const(14)

_TERMS = const(5)
_SOFT_TERM = const(1)
_MOST_VOLTAGE = const((1 << 19) - 1)

# As in REASONS of jobs/slots.py.
_BY_VOLTAGE = const(1)
_BY_CURRENT = const(2)
_BY_SOC = const(3)
_BY_TEMPERATURE = const(4)
_BY_PROTECTION = const(5)

# Shared with the jobs.
TRIAL = const(0)  # c
CAP = const(1)  # the rated current, tapered
CAP_REASON = const(2)
TARGET = const(3)  # the voltage limit, less the guard
FIRST = const(4)  # the row of the cell that limits
SPARE = const(5)  # how far the mean v_end stays from the target
LONG = const(6)  # the power and the reason for each long horizon
STRETCH = const(10)
RATED = const(11)
HOT = const(12)  # where the current has tapered to zero, as the bus stores it
HOT_SPAN = const(13)  # over which it tapers
SOC_BOUND = const(14)
SOC_SPAN = const(15)  # 0 if there is no bound
FIRST_LAG_SLOPE = const(27)
MARGINS = const(37)  # for each cell: its margin over its growth, plus _ZERO, and its resistance

_COLD = const(16)
_COLD_SPAN = const(17)
_VOLTAGE_LIMIT = const(18)
_GUARD = const(19)  # applies in full at the limit, and fades out over 16 times itself
_KNEE = const(20)
_MANTISSA = const(21)  # the filter's gain
_SHIFT = const(22)
_CHARGING = const(23)
_REASON = const(24)  # its slot on the bus
_SLOPES = const(25)  # for each term: the derivative of its state at the horizon by the current, Q12
_CHANGES = const(30)  # and how far the trial current would move that state towards the limit, plus _ZERO
_REMAINDER = const(35)  # the filter's, for the current and the power


@micropython.viper
def _solve(bus: ptr32, own: ptr32) -> int:
    """Take the Newton step, and return the mean v_end."""
    sign = 2 * own[_CHARGING] - 1
    trial = own[TRIAL]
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

    limit = _ZERO
    at = MARGINS
    row = _FIRST_ROW
    while row < bus[_END]:
        # The margin is divided by the growth, as the product of growth and the sum might not fit.
        margin = ((sign * (own[TARGET] - (bus[row + _VOLTAGE] >> 4))) << 10) // (bus[row + _GROWTH] >> 10)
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
            change = -32
        if change > 32:
            change = 32
        margin = (margin % slope) << 6
        change = trial + (change << 12) + ((margin // slope) << 6) + ((margin % slope) << 6) // slope
        if change < limit:
            limit = change
            own[FIRST] = row
        at += 2
        row += _ROW
    change = (own[CAP] * own[STRETCH]) >> 10
    if change > (32 << 12) - 1:
        change = (32 << 12) - 1
    bus[own[_REASON]] = _BY_VOLTAGE
    if limit >= change or change == 0:
        limit = change
        bus[own[_REASON]] = own[CAP_REASON]
    if limit < 0:
        limit = 0
    own[TRIAL] = limit
    return int(_mean_spare(bus, own, limit - trial)) * (0 - sign) + own[TARGET]


@micropython.viper
def _mean_spare(bus: ptr32, own: ptr32, change: int) -> int:
    """Move the margins to the limit, which lies `change` from the trial current."""
    total = 0
    at = MARGINS
    row = _FIRST_ROW
    while row < bus[_END]:
        slope = own[at + 1]
        margin = own[at] - _ZERO - (((change >> 8) * slope + (((change & 255) * slope) >> 8)) >> 4)
        if margin < 0:
            margin = 0
        if margin > _MOST_VOLTAGE:
            margin = _MOST_VOLTAGE
        own[at] = margin + _ZERO
        total += ((margin >> 2) * (bus[row + _GROWTH] >> 10)) >> 8
        at += 2
        row += _ROW
    total //= (at - MARGINS) >> 1
    if total > own[TARGET]:
        total = own[TARGET]
    own[SPARE] = total
    return total


@micropython.viper
def _taper(bus: ptr32, own: ptr32) -> object:
    """Find the cap on the current, and the target for the voltage."""
    sign = 2 * own[_CHARGING] - 1
    reason = _BY_TEMPERATURE
    share = ((bus[_COLDEST] - own[_COLD]) << 10) // own[_COLD_SPAN]
    room = ((own[HOT] - bus[_HOTTEST]) << 10) // own[HOT_SPAN]
    if room < share:
        share = room
    if share >= 1024:
        share = 1024
        reason = _BY_CURRENT
    room = sign * (own[SOC_BOUND] - bus[_PACK_SOC])
    if own[SOC_SPAN] and room < own[SOC_SPAN]:
        room = ((room >> 4) * (bus[_PACK_SOH] >> 14)) // (own[SOC_SPAN] >> 4)
        if room < share:
            share = room
            reason = _BY_SOC
    if share < 0:
        share = 0
    own[CAP] = (own[RATED] * share) >> 10
    own[CAP_REASON] = reason

    room = own[_GUARD] - ((sign * (own[_VOLTAGE_LIMIT] - (bus[_LOWEST_VOLTAGE + own[_CHARGING]] >> 4))) >> 4)
    if room < 0:
        room = 0
    own[TARGET] = own[_VOLTAGE_LIMIT] - sign * room
    return None


class Limit:
    """The limit in one direction: `side` is "charge" or "discharge"."""

    def __init__(self, config: Config, side: str) -> None:
        self.own = words((0,) * STRETCH + config["limits"][side] + (0,) * (MARGINS - _CHANGES + 2 * config["cells"]))

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        """A brief bad reading keeps the limit from rising; a lasting one, or an unknown SOC, makes it zero."""
        own = ptr32(self.own)
        at = own[_REASON]
        output = _DISCHARGE_LIMIT - 2 * own[_CHARGING]
        value = 0
        voltage = 0
        bus[at] = 0
        if bus[_READY] > bus[_STALE]:
            _taper(bus, own)
            voltage = int(_solve(bus, own))
            value = (own[TRIAL] << 10) // own[STRETCH]
        if bus[_ALLOWED] & (2 - own[_CHARGING]) == 0:
            value = 0
            bus[at] = _BY_PROTECTION
        index = 0
        while index < 2:
            total = value - bus[output + index]
            if total > 0:
                total = total * own[_MANTISSA] * bus[_VALID] + own[_REMAINDER + index]
                own[_REMAINDER + index] = total & ((1 << own[_SHIFT]) - 1)
                total >>= own[_SHIFT]
            bus[output + index] = bus[output + index] + total
            # 1024 / 62500 turns 16 uV into Q10 volts.
            if index == 0:
                value = (value * ((voltage << 10) // 62500)) >> 10
            index += 1
        # A longer horizon never promises more than a shorter one.
        index = LONG
        value = bus[output + 1]
        while index < STRETCH:
            bus[at + 2] = bus[at]
            if own[index] < value:
                value = own[index]
                bus[at + 2] = own[index + 1]
            bus[at + 1] = value
            at += 2
            index += 2
        return None
