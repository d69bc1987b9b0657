"""What the recent current has left in the cells. Cells in series share it.

    soft(c) = c / (1 + |c| / c0)                       charge transfer, which gives way at high current
    x += (1 - exp(-step / tau)) (c - x)                three RC pairs, and the surface SOC
    h = clip(h + 2 counted / width, -1, 1)             hysteresis

After a boot or a sleep these states are guesses. Each x then has a doubt that decays as x would, and h is
an interval whose ends follow the equation until they meet.

    c, x, doubt     C, Q12, within +-32
    gain            an 11-bit mantissa and a right shift; the remainder is carried
    h               Q12; its ends are in counts, from 0 to the width
"""

from array import array

from bms_core.arithmetic import clip, mul_div
from bms_core.viper import Config, const, ints, micropython, ptr32

_ZERO = const(1 << 29)
_ONE_C = const(1 << 12)
_LAGS = const(4)

# `drive`: what each of the model's parameters multiplies. All are stored plus _ZERO.
_RATE = const(0)
_SOFT = const(1)
_LAG = const(2)  # the RC pairs, then the surface
_HYSTERESIS = const(6)
_DOUBT = const(5)  # added to the slot of a lag or of the hysteresis: the slot of its doubt
_SLOTS = const(12)

_LOW = const(0)
_HIGH = const(1)
_WIDTH = const(2)

_RESTING = const(205)  # C/20: below this at a boot, the cell is taken to have been at rest
_LONGEST_S = const(1 << 20)


@micropython.viper
def _follow(drive: ptr32, gains: ptr32, remainders: ptr32, rate: int, knee: int) -> object:
    drive[_RATE] = rate + _ZERO
    size = rate
    if size < 0:
        size = 0 - size
    # soft(c) = c0 - c0 c0 / (c0 + c), which keeps the product small.
    size = knee - (knee * knee) // (knee + size)
    if rate < 0:
        size = 0 - size
    drive[_SOFT] = size + _ZERO
    for lag in range(_LAGS):
        mantissa = gains[2 * lag]
        shift = gains[2 * lag + 1]
        slot = _LAG + lag
        target = rate + _ZERO
        while slot < _HYSTERESIS + _DOUBT:
            total = (target - drive[slot]) * mantissa + remainders[slot]
            drive[slot] = drive[slot] + (total >> shift)
            remainders[slot] = total & ((1 << shift) - 1)
            slot += _DOUBT
            target = _ZERO
    return None


@micropython.viper
def _play(drive: ptr32, ends: ptr32, counted: int) -> object:
    width = ends[_WIDTH]
    for end in range(2):
        position = ends[end] + counted
        if position < 0:
            position = 0
        if position > width:
            position = width
        ends[end] = position
    width >>= 6
    drive[_HYSTERESIS] = _ZERO - 4096 + (((ends[_LOW] >> 6) + (ends[_HIGH] >> 6)) << 11) // width * 2
    drive[_HYSTERESIS + _DOUBT] = _ZERO + (((ends[_HIGH] - ends[_LOW]) >> 6) << 11) // width
    return None


class History:
    """The current, its lagged copies and the hysteresis state, with how well each is known."""

    SAVED = ("drive", "ends")

    def __init__(self, config: Config) -> None:
        own = config["history"]
        self.gains = array("i", own["gains"])
        self.half_lives_s = own["half_lives_s"]
        self.knee: int = own["knee"]
        self.load_guess: int = own["load_guess"]
        self.load_doubt: int = own["load_doubt"]
        self.rest_doubt: int = own["rest_doubt"]
        self.drive = ints(_SLOTS, _ZERO)
        self.remainders = ints(_SLOTS)
        self.ends = array("i", (0, own["hysteresis_width"], own["hysteresis_width"]))

    def step(self, rate: int, counted: int) -> None:
        _follow(self.drive, self.gains, self.remainders, rate, self.knee)
        _play(self.drive, self.ends, counted)

    def relax(self, seconds: int) -> None:
        """Let the lags decay through a rest, taking 2**-x as straight between whole x."""
        seconds = min(seconds, _LONGEST_S)
        for lag in range(_LAGS):
            half_life = self.half_lives_s[lag]
            halvings = min(seconds // half_life, 20)
            for slot in range(_LAG + lag, _HYSTERESIS + _DOUBT, 5):
                value = (self.drive[slot] - _ZERO) >> halvings
                self.drive[slot] = _ZERO + value - mul_div(value, seconds % half_life, 2 * half_life)

    def guess(self, rate: int, room: int) -> None:
        """Guess at an unknown past from the present current.

        `room` (Q12) falls from 1 to 0 as the cells near full: a full cell has not been discharging.
        """
        if rate > _RESTING:
            room = _ONE_C
        guess = 0
        doubt = self.rest_doubt
        if abs(rate) > _RESTING:
            guess = clip(rate, -self.load_guess, self.load_guess)
            doubt = self.load_doubt
        for slot in range(_LAG, _LAG + _LAGS):
            self.drive[slot] = _ZERO + (guess * room >> 12)
            self.drive[slot + _DOUBT] = _ZERO + (doubt * room >> 12)

    def forget_hysteresis(self) -> None:
        self.ends[_LOW] = 0
        self.ends[_HIGH] = self.ends[_WIDTH]

    def bound_hysteresis(self, to_empty: int, to_full: int) -> None:
        """A cell this many counts from full can have been discharging for no longer; likewise for empty."""
        ends = self.ends
        ends[_LOW] = clip(ends[_WIDTH] - to_full, ends[_LOW], ends[_HIGH])
        ends[_HIGH] = clip(to_empty, ends[_LOW], ends[_HIGH])
