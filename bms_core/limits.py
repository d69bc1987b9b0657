"""The short-horizon charge and discharge limits (Fridholm, paper 4, 3.3 and 4.3).

The limit is the constant current that takes the first cell to its voltage limit at the end of the horizon,
starting from the measured voltage, or the rated current if that is less:

    v_end(c) = v + growth sum of Rj (xj_end(c) - xj)         xj_end = xj + (1 - exp(-horizon / tau_j)) (c - xj)
    limit = c / stretch         power = limit mean of v_end(c)

The rated current tapers to zero at the edges of the temperature and SOC windows. `stretch` stands for what this
model leaves out: the slow RC pairs, the surface SOC and self-heating. jobs/horizons.py keeps it up to date. A limit
falls at once, and rises through the low-pass filter.

Charge transfer makes v_end concave in |c|. Each step takes one Newton step from the last limit, and the
tangent of a concave curve can only err towards less current.

    j               R0, Rct and R1
    c, x            C, Q12, within +-32
    voltages        16 uV
    resistances     16 uV per C
    power           C times mean cell volts, Q12
    stretch         Q10, 7/8 to 8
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
_SOFT_RATE = const(12)
_FIRST_LAG = const(13)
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

_MOST_RATE = const((32 << 12) - 1)
_MOST_VOLTAGE = const((1 << 19) - 1)

# As in REASONS of jobs/slots.py.
_BY_VOLTAGE = const(1)
_BY_CURRENT = const(2)
_BY_SOC = const(3)
_BY_TEMPERATURE = const(4)
_BY_PROTECTION = const(5)

# Limit.own, which the jobs share. On ARM the first 32 words are the cheapest to reach.
_TRIAL = const(0)  # c
_CAP = const(1)  # the rated current, tapered
_CAP_REASON = const(2)
_TARGET = const(3)  # the voltage limit, less the guard
_FIRST = const(4)  # the row of the cell that limits
_SPARE = const(5)  # how far the mean v_end stays from the target
_LONG = const(6)  # the power and the reason for each long horizon
_REMAINDER = const(10)  # the filter's, for the current and the power
_STRETCH = const(12)
_RATED = const(13)
_COLD = const(14)  # below which the current tapers, as the bus stores it
_COLD_SPAN = const(15)
_HOT = const(16)
_HOT_SPAN = const(17)
_SOC_BOUND = const(18)
_SOC_SPAN = const(19)  # Q14; 0 if there is no bound
_VOLTAGE_LIMIT = const(20)
_GUARD = const(21)  # applies in full at the limit, and fades out over 4 times itself
_KNEE = const(22)
_MANTISSA = const(23)  # the filter's gain
_SHIFT = const(24)
_CHARGING = const(25)
_REASON = const(26)  # its slot on the bus
_LAG_GAIN = const(27)  # 1 - exp(-horizon / tau1), Q12
_MARGINS = const(28)  # for each cell: its margin over its growth, plus _ZERO, and its resistance


@micropython.viper
def _solve(bus: ptr32, own: ptr32, most: int) -> int:
    """Take the Newton step, to at most `most`, and return it."""
    sign = 2 * own[_CHARGING] - 1
    trial = own[_TRIAL]
    # How far the trial current would move each state towards the limit, and the soft one's derivative.
    value = own[_KNEE]
    softness = (value << 12) // (value + trial)
    ohmic = trial - sign * (bus[_RATE] - _ZERO)
    soft = ((softness * trial) >> 12) - sign * (bus[_SOFT_RATE] - _ZERO)
    lagged = ((trial - sign * (bus[_FIRST_LAG] - _ZERO)) * own[_LAG_GAIN]) >> 12
    softness = (softness * softness) >> 12

    limit = _ZERO
    at = _MARGINS
    row = _FIRST_ROW
    while row < bus[_END]:
        slope = bus[row + _RESISTANCES]
        value = bus[row + (_RESISTANCES + 1)]
        r1 = bus[row + (_RESISTANCES + 2)]
        margin = ((sign * (own[_TARGET] - (bus[row + _VOLTAGE] >> 4))) << 10) // (bus[row + _GROWTH] >> 10)
        margin -= ((ohmic >> 8) * slope + (soft >> 8) * value + (lagged >> 8) * r1) >> 4
        margin -= ((ohmic & 255) * slope + (soft & 255) * value + (lagged & 255) * r1) >> 12
        slope += 1 + ((softness * value) >> 12) + ((own[_LAG_GAIN] * r1) >> 12)
        if margin > _MOST_VOLTAGE:
            margin = _MOST_VOLTAGE
        if margin < 0 - _MOST_VOLTAGE:
            margin = 0 - _MOST_VOLTAGE
        own[at] = margin + _ZERO
        own[at + 1] = slope
        value = (margin << 10) // slope
        if value < limit:
            limit = value
            own[_FIRST] = row
        at += 2
        row += _ROW
    if limit < (most - trial) >> 2:
        most = 0
        if limit > 0 - (trial >> 2):
            most = trial + (limit << 2)

    # Move the margins to that current.
    trial = most - trial
    value = 0
    while row > _FIRST_ROW:
        at -= 2
        row -= _ROW
        slope = own[at + 1]
        margin = own[at] - _ZERO - (((trial >> 8) * slope + (((trial & 255) * slope) >> 8)) >> 4)
        if margin < 0:
            margin = 0
        own[at] = margin + _ZERO
        if margin > _MOST_VOLTAGE:
            margin = _MOST_VOLTAGE
        value += ((margin >> 2) * (bus[row + _GROWTH] >> 10)) >> 8
    value //= (bus[_END] - _FIRST_ROW) >> 5
    if value > own[_TARGET]:
        value = own[_TARGET]
    own[_SPARE] = value
    own[_TRIAL] = most
    return most


class Limit:
    """The limit in one direction: `side` is "charge" or "discharge"."""

    def __init__(self, config: Config, side: str) -> None:
        self.own = words((0,) * _STRETCH + config["limits"][side] + (0, 0) * config["cells"])

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        """A brief bad reading keeps the limit from rising; a lasting one, or an unknown SOC, makes it zero."""
        own = ptr32(self.own)
        at = own[_CHARGING]
        sign = 2 * at - 1
        reason = 0
        value = 0
        if bus[_READY] > bus[_STALE]:
            value = own[_GUARD] - ((sign * (own[_VOLTAGE_LIMIT] - (bus[_LOWEST_VOLTAGE + at] >> 4))) >> 2)
            if value < 0:
                value = 0
            if value > own[_GUARD]:
                value = own[_GUARD]
            own[_TARGET] = own[_VOLTAGE_LIMIT] - sign * value

            # The share of the rated current that the tapers cut, Q10.
            cut = 0
            if bus[_COLDEST] < own[_COLD]:
                cut = ((own[_COLD] - bus[_COLDEST]) << 10) // own[_COLD_SPAN]
            if bus[_HOTTEST] > own[_HOT]:
                cut += ((bus[_HOTTEST] - own[_HOT]) << 10) // own[_HOT_SPAN]
            reason = _BY_CURRENT
            if cut:
                reason = _BY_TEMPERATURE
            if own[_SOC_SPAN]:
                value = sign * (own[_SOC_BOUND] - bus[_PACK_SOC])
                value = 1024 - (((value >> 10) * (bus[_PACK_SOH] >> 14)) // own[_SOC_SPAN])
                if value > cut:
                    cut = value
                    reason = _BY_SOC
            if cut > 1024:
                cut = 1024
            own[_CAP] = (own[_RATED] * (1024 - cut)) >> 10
            own[_CAP_REASON] = reason

            cut = (own[_CAP] * own[_STRETCH]) >> 10
            if cut > _MOST_RATE:
                cut = _MOST_RATE
            value = int(_solve(bus, own, cut))
            if value < cut:
                reason = _BY_VOLTAGE
            value = (value << 10) // own[_STRETCH]
        if bus[_ALLOWED] & (2 - at) == 0:
            value = 0
            reason = _BY_PROTECTION

        # The current, and then the power. 1074 / 2**16 turns 16 uV into Q10 volts.
        volts = ((own[_TARGET] - sign * own[_SPARE]) * 1074) >> 16
        at = _DISCHARGE_LIMIT - 2 * at
        index = _REMAINDER
        while index < _STRETCH:
            cut = value - bus[at]
            if cut > 0:
                cut = cut * own[_MANTISSA] * bus[_VALID] + own[index]
                own[index] = cut & ((1 << own[_SHIFT]) - 1)
                cut >>= own[_SHIFT]
            bus[at] = bus[at] + cut
            if index == _REMAINDER:
                value = (value * volts) >> 10
            at += 1
            index += 1

        # A longer horizon never promises more than a shorter one.
        value = bus[at - 1]
        at = own[_REASON]
        bus[at] = reason
        index = _LONG
        while index < _REMAINDER:
            if own[index] < value:
                value = own[index]
                reason = own[index + 1]
            at += 2
            bus[at - 1] = value
            bus[at] = reason
            index += 2
        return None
