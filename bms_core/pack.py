"""The pack as its limiting cells make it.

    left = min(soc soh)     room = min((1 - soc) soh)     pack soc = left / (left + room)

The pack's sigma is the greater of those two cells'. Its SOH is the weakest cell's, and its R0 the sum.

    fractions       Q24
    left, room      Q28
"""

from bms_core.viper import const, micropython, ptr32

# From slots.py.
_ONE = const(1 << 24)
_SOC_ZERO = const(1 << 21)
_END = const(0)
_VALID = const(1)
_READY = const(23)
_PACK_SOC = const(25)
_PACK_SOC_SIGMA = const(26)
_PACK_SOH = const(27)
_PACK_SOH_SIGMA = const(28)
_PACK_R0 = const(29)
_TRUSTED = const(31)
_FIRST_ROW = const(68)
_ROW = const(32)
_SOC = const(4)
_SOC_SIGMA = const(5)
_SOH = const(6)
_SOH_SIGMA = const(7)
_SHOWN_SOC = const(11)
_R0 = const(13)

_MOST = const((1 << 29) - 1)


@micropython.viper
def combine_cells(bus: ptr32) -> object:
    left = _MOST
    room = _MOST
    emptiest = _FIRST_ROW
    fullest = _FIRST_ROW
    weakest = _FIRST_ROW
    resistance = 0
    row = _FIRST_ROW
    while row < bus[_END]:
        soc = bus[row + _SOC] - _SOC_ZERO
        if soc < 0:
            soc = 0
        if soc > _ONE:
            soc = _ONE
        bus[row + _SHOWN_SOC] = soc
        soh = bus[row + _SOH]
        charge = (soc >> 10) * (soh >> 10)
        if charge < left:
            left = charge
            emptiest = row
        charge = ((_ONE - soc) >> 10) * (soh >> 10)
        if charge < room:
            room = charge
            fullest = row
        if soh < bus[weakest + _SOH]:
            weakest = row
        resistance += bus[row + _R0]
        if resistance > _MOST:
            resistance = _MOST
        row += _ROW
    soc = bus[emptiest + _SHOWN_SOC]
    if emptiest != fullest and left >> 14:
        soc = (((left >> 14) << 15) // ((left >> 14) + (room >> 14))) << 9
    bus[_PACK_SOC] = soc
    if bus[fullest + _SOC_SIGMA] > bus[emptiest + _SOC_SIGMA]:
        emptiest = fullest
    bus[_PACK_SOC_SIGMA] = bus[emptiest + _SOC_SIGMA]
    bus[_PACK_SOH] = bus[weakest + _SOH]
    bus[_PACK_SOH_SIGMA] = bus[weakest + _SOH_SIGMA]
    bus[_PACK_R0] = resistance
    bus[_TRUSTED] = bus[_VALID] & bus[_READY]
    return None
