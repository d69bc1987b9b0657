"""Each cell's surface SOC, and the cell file's parameters there.

surface = soc + k(T) x_surface / soh
parameter = table(T, surface)              bilinear between the knots, held outside them

k               SOC per C, Q12, at most 1
x_surface       C, Q12
parameters      as on the bus, below 2**18; the table holds quarters of them, in 16 bits
"""

from array import array

from bms_core.viper import Config, const, micropython, ptr16, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_SOC_END = const(5 << 22)
_END = const(0)
_SURFACE_LAG = const(16)
_FIRST_ROW = const(68)
_ROW = const(32)
_TEMPERATURE = const(2)
_SOC = const(4)
_SOC_PER_COUNT = const(8)
_MOVED = const(9)
_RESISTANCES = const(14)
_SURFACE_GAIN = const(22)
_SURFACE = const(23)
_SURFACE_OFFSET = const(24)
_EARLIER_SURFACE = const(25)
_COUNT_GAIN = const(54976)

_PARAMETERS = const(8)  # at each pair of knots, in the bus's order from _RESISTANCES on

_SOC_KNOTS = const(0)
_TEMPERATURE_KNOTS = const(1)
_AXES = const(2)  # the SOC knots, the temperature knots, and k at each of those


class Parameters:
    def __init__(self, config: Config) -> None:
        table = config["parameters"]
        soc, temperature = table["soc"], tuple(knot + _ZERO for knot in table["temperature"])
        self.own = words((len(soc), len(temperature)) + soc + temperature + table["surface"])
        self.table = array("H", table["table"])

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        own = ptr32(self.own)
        table = ptr16(self.table)
        columns = own[_SOC_KNOTS]
        rows = own[_TEMPERATURE_KNOTS]
        row = _FIRST_ROW
        while row < bus[_END]:
            value = bus[row + _TEMPERATURE]
            knot = _AXES + columns
            last = knot + rows - 2
            while knot < last and value >= own[knot + 1]:
                knot += 1
            warm = 4096
            if value <= own[knot]:
                warm = 0
            elif value < own[knot + 1]:
                warm = ((value - own[knot]) << 12) // (own[knot + 1] - own[knot])
            corner = (knot - _AXES - columns) * columns
            gain = own[knot + rows]
            gain += ((own[knot + rows + 1] - gain) * warm) >> 12
            gain = (gain * bus[row + _SOC_PER_COUNT]) // _COUNT_GAIN
            bus[row + _SURFACE_GAIN] = gain

            value = bus[row + _SOC] - bus[row + _MOVED] + bus[row + _SURFACE_OFFSET]
            if value < 0:
                value = 0
            if value >= _SOC_END:
                value = _SOC_END - 1
            bus[row + _EARLIER_SURFACE] = value
            value = bus[row + _SOC] + gain * (bus[_SURFACE_LAG] - _ZERO)
            if value < 0:
                value = 0
            if value >= _SOC_END:
                value = _SOC_END - 1
            bus[row + _SURFACE] = value
            bus[row + _SURFACE_OFFSET] = value - bus[row + _SOC] + _ZERO

            knot = _AXES
            last = columns - 2 + _AXES
            while knot < last and value >= own[knot + 1]:
                knot += 1
            high = 4096
            if value <= own[knot]:
                high = 0
            elif value < own[knot + 1]:
                high = ((value - own[knot]) << 4) // (((own[knot + 1] - own[knot]) >> 8) + 1)
            corner = (corner + knot - _AXES) * _PARAMETERS
            above = corner + columns * _PARAMETERS
            slot = row + _RESISTANCES
            last = slot + _PARAMETERS
            while slot < last:
                value = table[corner]
                value = (value << 2) + (((table[corner + _PARAMETERS] - value) * high) >> 10)
                gain = table[above]
                gain = (gain << 2) + (((table[above + _PARAMETERS] - gain) * high) >> 10)
                bus[slot] = value + (((gain - value) * warm) >> 12)
                corner += 1
                above += 1
                slot += 1
            row += _ROW
        return None
