"""The voltage that each cell should show, and how far to trust it.

    fast = R0 c + Rct soft(c) + R1 x1           slow = R2 x2 + R3 x3            eta = fast + slow
    drop = growth fast + (1 + follow (growth - 1)) slow
    residual = v - OCV(surface) - M h - drop
    error = e0 + (e1 + mismatch |growth - 1|) |drop| + sum of Rj doubt_j + OCV' k doubt_surface + share M doubt_h

`growth` is the resistance that the RLS finds over the cell file's. It is measured on the fast terms, and
the slow ones follow it only in part. `follow` is less for a fall than for a rise: age raises every term, whereas
a heavy load lowers the response to a step without lowering what has built up.

    voltages                        16 uV; fast and slow within +-4 V, the residual and the error within +-2 V
    resistances                     16 uV per C, below 2**18
    e1, follow, mismatch, share     Q12, at most 1
    growth                          Q10 here, 1/4 to 8
"""

from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_END = const(0)
_RATE = const(11)
_FIRST_LAG = const(13)
_SURFACE_LAG = const(16)
_HYSTERESIS = const(17)
_DOUBT = const(5)
_FIRST_ROW = const(68)
_ROW = const(32)
_VOLTAGE = const(0)
_GROWTH = const(12)
_RESISTANCES = const(14)
_HYSTERESIS_VOLTAGE = const(19)
_ERROR_AT_REST = const(20)
_ERROR_RATIO = const(21)
_SURFACE_GAIN = const(22)
_SURFACE = const(23)
_EARLIER_SURFACE = const(25)
_OCV = const(26)
_OCV_CHANGE = const(27)
_ETA = const(28)
_RESIDUAL = const(29)
_ERROR = const(30)

_MOST_DROP = const((1 << 18) - 1)
_MOST_RESIDUAL = const((1 << 17) - 1)

_FOLLOW = const(0)
_MISMATCH = const(1)
_SHARE = const(2)
_FOLLOW_FALL = const(3)


class Model:
    def __init__(self, config: Config) -> None:
        table = config["model"]
        follow = table["follow"]
        self.own = words((follow, table["mismatch"], table["hysteresis_share"], table.get("follow_fall", follow)))
        self.ocv = words(table["ocv"])

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        own = ptr32(self.own)
        ocv = ptr32(self.ocv)
        row = _FIRST_ROW
        while row < bus[_END]:
            fast = 0
            slow = 0
            error = bus[row + _ERROR_AT_REST]
            slot = _RATE
            while slot < _SURFACE_LAG:
                x = bus[slot] - _ZERO
                resistance = bus[row + slot + (_RESISTANCES - _RATE)]
                x = ((x >> 7) * resistance + (((x & 127) * resistance) >> 7)) >> 5
                if slot > _FIRST_LAG:
                    slow += x
                else:
                    fast += x
                if slot >= _FIRST_LAG:
                    error += ((bus[slot + _DOUBT] - _ZERO) * resistance) >> 12
                slot += 1
            if fast > _MOST_DROP:
                fast = _MOST_DROP
            if fast < 0 - _MOST_DROP:
                fast = 0 - _MOST_DROP
            if slow > _MOST_DROP:
                slow = _MOST_DROP
            if slow < 0 - _MOST_DROP:
                slow = 0 - _MOST_DROP
            bus[row + _ETA] = fast + slow + _ZERO
            excess = (bus[row + _GROWTH] >> 10) - 1024
            x = own[_FOLLOW]
            if excess < 0:
                x = own[_FOLLOW_FALL]
            drop = fast + slow + ((((fast >> 2) + (((slow >> 2) * x) >> 12)) * excess) >> 8)

            x = bus[row + _EARLIER_SURFACE]
            earlier = ocv[x >> 16]
            earlier += ((ocv[(x >> 16) + 1] - earlier) * ((x & 0xFFFF) >> 4)) >> 12
            x = bus[row + _SURFACE]
            slope = ocv[(x >> 16) + 1] - ocv[x >> 16]
            x = ocv[x >> 16] + ((slope * ((x & 0xFFFF) >> 4)) >> 12)
            bus[row + _OCV] = x
            bus[row + _OCV_CHANGE] = x - earlier + _ZERO

            x = (bus[row + _VOLTAGE] >> 4) - x - drop
            x -= (bus[row + _HYSTERESIS_VOLTAGE] * (bus[_HYSTERESIS] - _ZERO)) >> 12
            if x > _MOST_RESIDUAL:
                x = _MOST_RESIDUAL
            if x < 0 - _MOST_RESIDUAL:
                x = 0 - _MOST_RESIDUAL
            bus[row + _RESIDUAL] = x + _ZERO

            if drop < 0:
                drop = 0 - drop
            if excess < 0:
                excess = 0 - excess
            x = bus[row + _ERROR_RATIO] + ((own[_MISMATCH] * excess) >> 10)
            if x > 4096:
                x = 4096
            error += ((drop >> 4) * x) >> 8
            error += (((bus[row + _SURFACE_GAIN] * (bus[_SURFACE_LAG + _DOUBT] - _ZERO)) >> 12) * slope) >> 4
            x = (own[_SHARE] * (bus[_HYSTERESIS + _DOUBT] - _ZERO)) >> 12
            error += (bus[row + _HYSTERESIS_VOLTAGE] * x) >> 12
            if error > _MOST_RESIDUAL:
                error = _MOST_RESIDUAL
            bus[row + _ERROR] = error
            row += _ROW
        return None
