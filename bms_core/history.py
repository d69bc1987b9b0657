"""What the recent current has left in the cells. Cells in series share it.

    soft(c) = c / (1 + |c| / c0)                       charge transfer, which gives way at high current
    x += (1 - exp(-step / tau)) (c - x)                the lags: three RC pairs, and the surface SOC
    h = clip(h + 2 counted / width, -1, 1)             hysteresis

After a boot or a sleep these states are guesses. Each lag then has a doubt that decays as the lag would,
and h is an interval whose ends follow the equation until they meet. Between the branches a real cell's path
depends on more of its past than h holds, so the doubt of h is at least  crossing (1 - h**2).

One reading is a poor guide to the load before a boot, and a slow lag would keep that guess for long. So after a
boot under load each lag follows the mean current since, with a gain of about 1 / steps, until its own is greater.

    c, c0, x, doubt     C, Q12; within +-32, and c0 below 8
    gain                an 11-bit mantissa and a right shift; the remainder is carried
    h                   Q12; its ends are in counts, from 0 to the width
"""

from bms_core.arithmetic import clip, mul_div
from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_ONE = const(1 << 24)
_UNKNOWN_SLEEP = const(1 << 29)
_BLINK_S = const(1)
_END = const(0)
_SLEPT = const(3)
_COUNTED = const(10)
_RATE = const(11)
_SOFT_RATE = const(12)
_FIRST_LAG = const(13)
_SURFACE_LAG = const(16)
_HYSTERESIS = const(17)
_DOUBT = const(5)
_READY = const(23)
_FIRST_ROW = const(68)
_ROW = const(32)
_SOC_SIGMA = const(5)
_SHOWN_SOC = const(11)
_OCV = const(26)
_RESIDUAL = const(29)

_RESTING = const(205)  # C/20: below this at a boot, the cell is taken to have been at rest
_COUNTS = const(10_000_000)
_GUESS_MS = const(30_000)

_LOW = const(0)  # the ends of h
_HIGH = const(1)
_STARTING = const(2)  # 2: the lags wait for a guess; 1: h waits for the SOC
_DRIVEN = const(3)  # after a boot under load: how far from full the cells were, Q12
_WIDTH = const(4)
_KNEE = const(5)
_LOAD_GUESS = const(6)
_LOAD_DOUBT = const(7)
_REST_DOUBT = const(8)
_FULL_OCV = const(9)
_TOP_SPAN = const(10)  # the OCV at full less that at 85 %
_CROSSING_DOUBT = const(11)
_WAKING_RATE = const(12)
_AVERAGED = const(13)  # the steps that the lags stand for, Q11; it stops at _ZERO
_GUESSED = const(14)  # those that the guess stands for
_LAGS = const(15)

# One lag.
_MANTISSA = const(0)
_SHIFT = const(1)
_HALF_LIFE_S = const(2)
_REMAINDER = const(3)  # its own, then its doubt's
_LAG = const(5)


def _relax(bus: ptr32, own: ptr32) -> None:
    """Let the lags decay through a sleep, taking 2**-x as straight between whole x."""
    at = _LAGS
    for lag in range(_FIRST_LAG, _SURFACE_LAG + 1):
        half_life = own[at + _HALF_LIFE_S]
        halvings = bus[_SLEPT] // half_life
        if halvings > 18:
            bus[lag] = bus[lag + _DOUBT] = _ZERO
        else:
            left = 4096 - ((bus[_SLEPT] % half_life) << 11) // half_life
            bus[lag] = _ZERO + ((((bus[lag] - _ZERO) >> halvings) * left) >> 12)
            bus[lag + _DOUBT] = _ZERO + ((((bus[lag + _DOUBT] - _ZERO) >> halvings) * left) >> 12)
        at += _LAG


def _guess(bus: ptr32, own: ptr32) -> None:
    """Guess at an unknown past from the first current. A full cell has not been discharging for long.

    A discharge has most likely been going on. A charge may be a moment of braking, so it counts for little.
    """
    rate = own[_WAKING_RATE] - _ZERO
    seen = bus[_FIRST_ROW + _OCV] + bus[_FIRST_ROW + _RESIDUAL] - _ZERO
    room = clip(mul_div(own[_FULL_OCV] - seen, 4096, own[_TOP_SPAN]), 0, 4096)
    guess = 0
    doubt = own[_LOAD_DOUBT]
    if rate > _RESTING:
        room = 4096
    if abs(rate) > _RESTING:
        guess = clip(rate, -own[_LOAD_GUESS], own[_LOAD_GUESS] >> 3)
    else:
        doubt = own[_REST_DOUBT]
    own[_DRIVEN] = room if guess else 0
    own[_AVERAGED] = own[_GUESSED] if own[_DRIVEN] > 2048 else _ZERO
    guess = _ZERO + ((guess * room) >> 12)
    doubt = _ZERO + ((doubt * room) >> 12)
    for lag in range(_FIRST_LAG, _SURFACE_LAG + 1):
        bus[lag] = guess
        bus[lag + _DOUBT] = doubt


def _bound(bus: ptr32, own: ptr32) -> None:
    """A cell near full can have been discharging only for so long, and one near empty charging."""
    to_empty = to_full = _ONE
    for row in range(_FIRST_ROW, bus[_END], _ROW):
        to_empty = min(to_empty, bus[row + _SHOWN_SOC] + bus[row + _SOC_SIGMA])
        to_full = min(to_full, _ONE - bus[row + _SHOWN_SOC] + bus[row + _SOC_SIGMA])
    own[_LOW] = clip(own[_WIDTH] - mul_div(to_full, _COUNTS, _ONE), own[_LOW], own[_HIGH])
    own[_HIGH] = clip(mul_div(to_empty, _COUNTS, _ONE), own[_LOW], own[_HIGH])


class History:
    def __init__(self, config: Config, bus: ptr32) -> None:
        table = config["history"]
        names = (
            "hysteresis_width",
            "knee",
            "load_guess",
            "load_doubt",
            "rest_doubt",
            "full_ocv",
            "top_span",
            "crossing",
        )
        own = (
            [0, table["hysteresis_width"], 0, 0]
            + [table[name] for name in names]
            + [0, _ZERO, (1 + _GUESS_MS // config["step_ms"]) << 11]
        )
        for lag in table["lags"]:
            own += list(lag) + [0, 0]
        self.own = words(own)
        self.bus = bus  # for the bytecode above, which cannot use a pointer

    def learnt(self) -> "list[memoryview]":
        return [memoryview(self.own)[:_STARTING]]

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        own = ptr32(self.own)
        if bus[_SLEPT] > _BLINK_S:
            _relax(self.bus, self.own)
            own[_WAKING_RATE] = bus[_RATE]
            own[_STARTING] = 1 + int(bus[_SLEPT] == _UNKNOWN_SLEEP)
        elif own[_STARTING] == 2:
            _guess(self.bus, self.own)
            own[_STARTING] = 1
        elif own[_STARTING] and bus[_READY]:
            _bound(self.bus, self.own)
            own[_STARTING] = 0

        if own[_DRIVEN]:
            if own[_HIGH] - own[_LOW] < own[_WIDTH] >> 1:
                own[_DRIVEN] = 0
            elif bus[_FIRST_LAG] < _ZERO - _RESTING:
                # It booted under a load that is a discharge, which has most likely been driving h down.
                own[_HIGH] = own[_HIGH] - ((own[_HIGH] - own[_LOW]) >> 12) * ((own[_DRIVEN] * 15) >> 4)
                own[_DRIVEN] = 0

        # soft(c) = c0 - c0 c0 / (c0 + c), which keeps the product small.
        knee = own[_KNEE]
        value = bus[_RATE] - _ZERO
        if value < 0:
            bus[_SOFT_RATE] = _ZERO - knee + (knee * knee) // (knee - value)
        else:
            bus[_SOFT_RATE] = _ZERO + knee - (knee * knee) // (knee + value)

        if own[_AVERAGED] < _ZERO:
            own[_AVERAGED] = own[_AVERAGED] + 2048
        at = _LAGS
        lag = _FIRST_LAG
        while lag <= _SURFACE_LAG:
            shift = own[at + _SHIFT]
            while own[_AVERAGED] >> shift == 0:
                shift -= 1
            value = (bus[_RATE] - bus[lag]) * own[at + _MANTISSA] + own[at + _REMAINDER]
            bus[lag] = bus[lag] + (value >> shift)
            own[at + _REMAINDER] = value & ((1 << shift) - 1)
            if bus[lag + _DOUBT] != _ZERO:
                shift = own[at + _SHIFT]
                value = (_ZERO - bus[lag + _DOUBT]) * own[at + _MANTISSA] + own[at + _REMAINDER + 1]
                bus[lag + _DOUBT] = bus[lag + _DOUBT] + (value >> shift)
                own[at + _REMAINDER + 1] = value & ((1 << shift) - 1)
            at += _LAG
            lag += 1

        for end in range(2):
            value = own[end] + bus[_COUNTED] - _ZERO
            if value < 0:
                value = 0
            if value > own[_WIDTH]:
                value = own[_WIDTH]
            own[end] = value
        value = own[_WIDTH] >> 6
        bus[_HYSTERESIS] = _ZERO - 4096 + (((own[_LOW] >> 6) + (own[_HIGH] >> 6)) << 12) // value
        value = (((own[_HIGH] - own[_LOW]) >> 6) << 12) // value
        least = bus[_HYSTERESIS] - _ZERO
        least = ((4096 - ((least * least) >> 12)) * own[_CROSSING_DOUBT]) >> 12
        if value < least:
            value = least
        bus[_HYSTERESIS + _DOUBT] = _ZERO + value
        return None
