"""Calibration, range checks and plausibility checks of the raw readings.

    reading = (raw - offset) (1 + trim)

Readings keep the units of the inputs. A reading is refused if it is missing or out of range, or if it is a
spike: further than `jump` from both the last good reading and the last raw one, at a steady current. The
last good reading stands in for it.

It is also refused as stuck if it has not changed by one count through enough that should have moved it. For a
voltage that is three steps of the current, or a share of the capacity. For the current it is three jumps of the
mean cell voltage, each against the last.

A broken tap moves two neighbouring cells by the same amount in opposite directions. With `up` and `down` the
distances of the highest and the lowest cell from the mean, if those two are neighbours:

    split = 2 min(up, down) - max(up, down)

    raw, offset, reading    within +-2**26
    trim                    Q16, within +-0.5
"""

from bms_core.inputs import MISSING, SLEPT_S
from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_UNKNOWN_SLEEP = const(1 << 29)
_STUCK = const(3 << 20)
_END = const(0)
_VALID = const(1)
_STALE = const(2)
_SLEPT = const(3)
_CURRENT = const(4)
_CURRENT_AGE = const(5)
_LOWEST_VOLTAGE = const(6)
_HIGHEST_VOLTAGE = const(7)
_COLDEST = const(8)
_HOTTEST = const(9)
_OLDEST = const(39)
_STILLEST = const(40)
_SPLIT = const(41)
_FIRST_ROW = const(68)
_ROW = const(32)
_VOLTAGE = const(0)
_TEMPERATURE = const(2)
_USABLE = const(3)
_DISTURBED = const(1)

_MASK = const(0x3FFFFFFF)
_RAW_LIMIT = const(1 << 26)
_OLD = const(1 << 20)  # where ages stop
_SLEPT_INPUT = const(1)

_STALE_STEPS = const(0)
_UNREPORTED = const(1)  # a sleep that waits for a valid step
_FIRST_VOLTAGE = const(2)  # where the cells' channels begin
_CHANNELS_END = const(3)
_VOLTAGE_STIR = const(4)  # what the last step adds to the stillness of the current, and then of the rest
_CURRENT_STIR = const(5)
_LAST_MEAN = const(6)
_LAST_JUMP = const(7)  # of that mean: 1 up, 0 down
_MEAN_JUMP = const(8)  # the least that counts
_CURRENT_STEP = const(9)  # likewise
_FLOW = const(10)  # the current that stirs by one a step
_LEAST_FLOW = const(11)
_OPEN_WIRE = const(12)  # the split above which no cell's reading is used
_CELLS = const(13)
_CHANNELS = const(14)  # the current, each thermometer, then each cell

# A channel. The first seven are stored plus _ZERO.
_ZERO_READING = const(0)
_TRIM = const(1)
_LOW = const(2)
_HIGH = const(3)
_JUMP = const(4)  # for the current: the change above which the other channels are free to jump
_READING = const(5)  # the last good one
_PREVIOUS = const(6)  # the last one in range
_AGE = const(7)
_THERMOMETER = const(8)  # for a cell: where its thermometer's channel is
_STILLNESS = const(9)
_PATIENCE = const(10)  # a right shift of the stir
_CHANNEL = const(11)


@micropython.viper
def _check(inputs: ptr32, own: ptr32, bus: ptr32) -> int:
    """Update every channel's reading and age, and return the greatest age."""
    free = inputs[_SLEPT_INPUT] & _MASK
    if free:
        inputs[_SLEPT_INPUT] = 0
        own[_UNREPORTED] = free
        if free > _UNKNOWN_SLEEP:
            own[_UNREPORTED] = _UNKNOWN_SLEEP
    oldest = 0
    bus[_STILLEST] = 0
    stir = own[_VOLTAGE_STIR]
    slot = 0
    at = _CHANNELS
    while at < own[_CHANNELS_END]:
        # A load extends the sign on some machines and not on others; both agree on the low 32 bits.
        top = (inputs[slot] >> 29) & 7
        value = ((inputs[slot] & _MASK) ^ _ZERO) - _ZERO
        age = own[at + _AGE]
        if age < _OLD:
            age += 1
        if (top == 0 or top == 7) and value < _RAW_LIMIT and value > 0 - _RAW_LIMIT:
            value -= own[at + _ZERO_READING] - _ZERO
            trim = own[at + _TRIM] - _ZERO
            value += _ZERO + (((value >> 12) * trim + (((value & 4095) * trim) >> 12) + 8) >> 4)
            if value >= own[at + _LOW] and value <= own[at + _HIGH]:
                jump = own[at + _JUMP] - _ZERO
                change = value - own[at + _READING]
                if change > jump or change < 0 - jump:
                    if slot == 0:
                        free = 1
                    change = value - own[at + _PREVIOUS]
                still = 0
                if value == own[at + _PREVIOUS]:
                    still = own[at + _STILLNESS] + (stir >> own[at + _PATIENCE])
                    if still > _STUCK:
                        still = _STUCK
                    if still > bus[_STILLEST]:
                        bus[_STILLEST] = still
                own[at + _STILLNESS] = still
                if still < _STUCK and (free or age > 2 or (change <= jump and change >= 0 - jump)):
                    own[at + _READING] = value
                    age = 0
                own[at + _PREVIOUS] = value
        own[at + _AGE] = age
        if age > oldest:
            oldest = age
        if slot == 0:
            slot = _SLEPT_INPUT
            stir = own[_CURRENT_STIR]
        slot += 1
        at += _CHANNEL
    return oldest


@micropython.viper
def _stir(own: ptr32, current: int, change: int, mean: int) -> object:
    """How much this step should have moved each kind of sensor."""
    if current < 0:
        current = 0 - current
    stir = 0
    if change > own[_CURRENT_STEP] or change < 0 - own[_CURRENT_STEP]:
        stir = _STUCK // 3
    elif current > own[_LEAST_FLOW]:
        stir = (current << 3) // own[_FLOW]
        if stir > _STUCK // 8:
            stir = _STUCK // 8
    own[_CURRENT_STIR] = stir
    own[_VOLTAGE_STIR] = 0
    change = mean - own[_LAST_MEAN]
    own[_LAST_MEAN] = mean
    if own[_LAST_JUMP]:
        change = 0 - change
    if change > own[_MEAN_JUMP]:
        own[_LAST_JUMP] = own[_LAST_JUMP] ^ 1
        own[_VOLTAGE_STIR] = _STUCK // 3
    return None


class Measure:
    """Turns `inputs` into checked readings, and notices when the BMS has been asleep or blind."""

    def __init__(self, config: Config) -> None:
        table = config["measure"]
        first_voltage = _CHANNELS + _CHANNEL * (1 + config["thermometers"])
        own = [table["stale_steps"], _UNKNOWN_SLEEP, first_voltage, first_voltage + _CHANNEL * config["cells"]]
        own += [0, 0, 0, 0] + list(table["stirs"]) + [config["protection"]["open_wire"], config["cells"]]
        for channel, patience in zip(table["channels"], table["patience"]):
            own += [value + _ZERO for value in channel] + [_ZERO, _ZERO, _OLD, 0, 0, patience]
        for cell, thermometer in enumerate(table["thermometer"]):
            own[first_voltage + _CHANNEL * cell + _THERMOMETER] = _CHANNELS + _CHANNEL * (1 + thermometer)
        self.own = words(own)
        self.inputs = words([MISSING] * (len(table["channels"]) + 1))
        self.inputs[SLEPT_S] = 0

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        own = ptr32(self.own)
        before = own[_CHANNELS + _READING]
        oldest = int(_check(self.inputs, own, bus))
        bus[_OLDEST] = oldest
        bus[_VALID] = int(oldest == 0)
        bus[_STALE] = int(oldest > own[_STALE_STEPS])
        bus[_SLEPT] = 0
        if oldest == 0:
            bus[_SLEPT] = own[_UNREPORTED]
            own[_UNREPORTED] = 0
        bus[_CURRENT] = own[_CHANNELS + _READING]
        bus[_CURRENT_AGE] = own[_CHANNELS + _AGE]
        if bus[_CURRENT_AGE] > own[_STALE_STEPS]:
            bus[_CURRENT] = _ZERO
            own[_UNREPORTED] = _UNKNOWN_SLEEP

        low = _MASK
        high = 0
        at = _CHANNELS + _CHANNEL
        while at < own[_FIRST_VOLTAGE]:
            value = own[at + _READING]
            if value < low:
                low = value
            if value > high:
                high = value
            at += _CHANNEL
        bus[_COLDEST] = low
        bus[_HOTTEST] = high

        low = _MASK
        high = 0
        mean = 0
        lowest = 0
        highest = 0
        row = _FIRST_ROW
        while row < bus[_END]:
            value = own[at + _READING] - _ZERO
            if value < low:
                low = value
                lowest = row
            if value > high:
                high = value
                highest = row
            mean += value
            bus[row + _VOLTAGE] = value
            value = own[at + _THERMOMETER]
            bus[row + _TEMPERATURE] = own[value + _READING]
            value = own[at + _AGE] | own[value + _AGE] | bus[_CURRENT_AGE] | bus[row + _DISTURBED]
            bus[row + _USABLE] = int(value == 0)
            at += _CHANNEL
            row += _ROW
        bus[_LOWEST_VOLTAGE] = low
        bus[_HIGHEST_VOLTAGE] = high

        mean //= own[_CELLS]
        high -= mean
        low = mean - low
        value = 2 * low - high
        if high < low:
            value = 2 * high - low
        if value < 0 or (highest - lowest != _ROW and lowest - highest != _ROW):
            value = 0
        bus[_SPLIT] = value
        if value > own[_OPEN_WIRE]:
            bus[_VALID] = 0
            while row > _FIRST_ROW:
                row -= _ROW
                bus[row + _USABLE] = 0
        if bus[_SLEPT]:
            before = own[_CHANNELS + _READING]
            own[_LAST_MEAN] = mean
        return _stir(own, bus[_CURRENT] - _ZERO, own[_CHANNELS + _READING] - before, mean)
