"""An SOC for people to watch: it never jumps, and never moves against the current.

It heads for the estimate, stretched so that 100 % comes a little before full and 0 % a little before empty,
at no more than twice the counted change plus a slow creep. While a cell is held at its lower voltage limit
it heads for 0, as no more can be drawn whatever the cell still holds, and stays there until a charge.

    fractions       Q24
"""

from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_ONE = const(1 << 24)
_VALID = const(1)
_CURRENT = const(4)
_LOWEST_VOLTAGE = const(6)
_RATE = const(11)
_READY = const(23)
_PACK_SOC = const(25)
_DISPLAY_SOC = const(30)
_FIRST_ROW = const(68)
_MOVED = const(9)

_MARGIN = const((1 << 24) // 66)  # at each end; the rest is stretched by 1 + 1/32
_RESTING = const(82)  # C/50: less charge than this may be the sensor's noise

_STARTED = const(0)
_LOW_STEPS = const(1)  # for which a cell has been at its lower voltage limit
_CREEP = const(2)
_EMPTY_VOLTAGE = const(3)  # microvolts
_EMPTY_STEPS = const(4)


class Display:
    def __init__(self, config: Config) -> None:
        table = config["display"]
        self.own = words((0, 0, table["creep"], table["empty_uv"], table["empty_steps"]))

    def learnt(self) -> "list[memoryview]":
        return [memoryview(self.own)[:_CREEP]]

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        own = ptr32(self.own)
        shown = bus[_DISPLAY_SOC]
        target = bus[_PACK_SOC] - _MARGIN
        target += target >> 5
        if target < 0:
            target = 0
        if target > _ONE:
            target = _ONE
        if bus[_READY] == 0:
            # After a sleep it starts afresh only if it turns out to be far out.
            if target - shown > 8 * _MARGIN or shown - target > 8 * _MARGIN:
                own[_STARTED] = 0
            return None
        if own[_STARTED] == 0:
            own[_STARTED] = 1
            own[_LOW_STEPS] = 0
            bus[_DISPLAY_SOC] = target
            return None

        reach = bus[_FIRST_ROW + _MOVED] - _ZERO
        if reach < 0:
            reach = 0 - reach
        reach = 2 * reach + own[_CREEP]
        if bus[_RATE] > _ZERO + _RESTING and bus[_CURRENT] > _ZERO:
            own[_LOW_STEPS] = 0
            if target < shown:
                target = shown
        else:
            if own[_LOW_STEPS] >= own[_EMPTY_STEPS]:
                target = 0
                reach += 4 * own[_CREEP]
            elif bus[_VALID] and bus[_LOWEST_VOLTAGE] <= own[_EMPTY_VOLTAGE]:
                own[_LOW_STEPS] = own[_LOW_STEPS] + 1
            else:
                own[_LOW_STEPS] = 0
            if target > shown and (bus[_CURRENT] < _ZERO or bus[_RATE] < _ZERO - _RESTING):
                target = shown
        if target > shown + reach:
            target = shown + reach
        if target < shown - reach:
            target = shown - reach
        bus[_DISPLAY_SOC] = target
        return None
