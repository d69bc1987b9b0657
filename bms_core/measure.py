"""Calibration, range checks and plausibility checks of the raw readings.

    reading = (raw - offset) (1 + trim)

Readings keep the units of the inputs. Channel 0 is the current, then come the thermometers and the cells.
A reading is refused if it is missing or out of range, or if it is a spike: further than `jump` from both
the last good reading and the last raw one, at a steady current. The last good reading stands in for it.

    raw, offset, reading    within +-2**25
    trim                    Q16, within +-0.5
"""

from array import array

from bms_core.inputs import MISSING, SLEPT_S, UNKNOWN
from bms_core.viper import Config, const, ints, micropython, ptr32

_ZERO = const(1 << 29)
_MASK = const(0x3FFFFFFF)
_RAW_LIMIT = const(1 << 26)
_OLD = const(1 << 20)  # where ages stop

# One row of `channels` for each channel; every entry is stored plus _ZERO.
_OFFSET = const(0)
_TRIM = const(1)
_LOW = const(2)
_HIGH = const(3)
_JUMP = const(4)  # for the current: the change above which the other channels are free to jump
_ROW = const(5)


@micropython.viper
def _check(inputs: ptr32, channels: ptr32, readings: ptr32, previous: ptr32, ages: ptr32, count: int, free: int) -> int:
    """Update every channel's reading and age, and return the greatest age."""
    oldest = 0
    slot = 0
    for channel in range(count):
        row = channel * _ROW
        word = inputs[slot]
        slot = channel + 2
        # A load extends the sign on some machines and not on others; both agree on the low 32 bits.
        value = ((word & _MASK) ^ _ZERO) - _ZERO
        top = (word >> 29) & 7
        good = 0
        if (top == 0 or top == 7) and value < _RAW_LIMIT and value > 0 - _RAW_LIMIT:
            value -= channels[row + _OFFSET] - _ZERO
            trim = channels[row + _TRIM] - _ZERO
            value += _ZERO + (((value >> 12) * trim + (((value & 4095) * trim) >> 12) + 8) >> 4)
            if value >= channels[row + _LOW] and value <= channels[row + _HIGH]:
                jump = channels[row + _JUMP] - _ZERO
                change = value - readings[channel]
                if change <= jump and change >= 0 - jump:
                    good = 1
                elif channel == 0:
                    free = 1
                change = value - previous[channel]
                if free or ages[channel] > 1 or (change <= jump and change >= 0 - jump):
                    good = 1
                previous[channel] = value
        age = 0
        if good:
            readings[channel] = value
        else:
            age = ages[channel]
            if age < _OLD:
                age += 1
        ages[channel] = age
        if age > oldest:
            oldest = age
    return oldest


class Measure:
    """Turns `inputs` into checked readings, and notices when the BMS has been asleep or blind."""

    def __init__(self, config: Config) -> None:
        thermometers = config["thermometers"]
        self.channels = array("i", [value + _ZERO for row in config["measure"]["channels"] for value in row])
        self.count = 1 + thermometers + config["cells"]
        self.first_cell = 1 + thermometers
        self.stale_steps: int = config["measure"]["stale_steps"]
        self.inputs = ints(self.count + 1, MISSING)
        self.inputs[SLEPT_S] = 0
        self.readings = ints(self.count, _ZERO)  # the last good one of each channel, plus 2**29
        self.previous = ints(self.count, _ZERO)
        self.ages = ints(self.count, _OLD)  # steps since each channel's last good reading
        self.valid = False  # all of this step's readings are good
        self.stale = True  # some channel has been bad for too long to bridge
        self.slept_s = 0  # not zero on the first valid step after a boot, a sleep or a loss of the current
        self.unreported_s = UNKNOWN

    def step(self) -> None:
        slept_s = self.inputs[SLEPT_S]
        if slept_s:
            self.inputs[SLEPT_S] = 0
            self.unreported_s = slept_s if 0 < slept_s < _ZERO else UNKNOWN
        oldest = _check(self.inputs, self.channels, self.readings, self.previous, self.ages, self.count, slept_s != 0)
        self.valid = oldest == 0
        self.stale = oldest > self.stale_steps
        self.slept_s = 0
        if self.valid:
            self.slept_s = self.unreported_s
            self.unreported_s = 0
        elif self.ages[0] > self.stale_steps and not self.unreported_s:
            self.unreported_s = UNKNOWN
