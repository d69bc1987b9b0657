"""Makes the bus that slots.py lays out."""

from bms_core.viper import Config, const, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_ONE = const(1 << 24)
_SOC_ZERO = const(1 << 21)
_END = const(0)
_CURRENT = const(4)
_COUNTED = const(10)
_FIRST_LAG = const(13)
_HYSTERESIS = const(17)
_DOUBT = const(5)
_OFFSET = const(24)
_DISPLAY_SOC = const(30)
_FIRST_ROW = const(68)
_ROW = const(32)
_SOC = const(4)
_SOC_SIGMA = const(5)
_SOH = const(6)
_SOC_PER_COUNT = const(8)
_MOVED = const(9)
_GROWTH = const(12)
_SURFACE_OFFSET = const(24)
_OCV_CHANGE = const(27)
_ETA = const(28)
_RESIDUAL = const(29)
_COUNT_GAIN = const(54976)


def learnt_slots(bus: ptr32) -> "list[memoryview]":
    view = memoryview(bus)
    parts = [
        view[_FIRST_LAG : _HYSTERESIS + _DOUBT + 1],
        view[_OFFSET : _OFFSET + 1],
        view[_DISPLAY_SOC : _DISPLAY_SOC + 1],
    ]
    for row in range(_FIRST_ROW, len(bus), _ROW):
        parts += [view[row + _SOC : row + _SOC_PER_COUNT + 1], view[row + _GROWTH : row + _GROWTH + 1]]
    return parts


def new_bus(config: Config) -> ptr32:
    bus = words([0] * (_FIRST_ROW + _ROW * config["cells"]))
    bus[_END] = len(bus)
    for slot in (_CURRENT, _OFFSET):
        bus[slot] = _ZERO
    for slot in range(_COUNTED, _HYSTERESIS + _DOUBT + 1):
        bus[slot] = _ZERO
    given = config["initial_soc"]
    for row in range(_FIRST_ROW, len(bus), _ROW):
        for slot in (_MOVED, _SURFACE_OFFSET, _OCV_CHANGE, _ETA, _RESIDUAL):
            bus[row + slot] = _ZERO
        bus[row + _SOC] = _SOC_ZERO + (_ONE if given is None else given)
        bus[row + _SOC_SIGMA] = _ONE // 2
        bus[row + _SOH] = _ONE
        bus[row + _SOC_PER_COUNT] = _COUNT_GAIN
        bus[row + _GROWTH] = 1 << 20
    return bus
