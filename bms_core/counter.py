"""The Coulomb count.

    counted = efficiency (current - offset) step / capacity      the efficiency acts on charge only
    soc += counted / soh

Every division carries its remainder into the next step, so no current is too small to count.

    current     the input's unit; 1C is between 1e5 and 2**20 of them; within +-32C
    counted     1e-7 of the cell file's capacity; within +-0.54
"""

from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_SOC_END = const(5 << 22)
_END = const(0)
_CURRENT = const(4)
_COUNTED = const(10)
_RATE = const(11)
_OFFSET = const(24)
_FIRST_ROW = const(68)
_ROW = const(32)
_SOC = const(4)
_SOC_PER_COUNT = const(8)
_MOVED = const(9)

_MOST_RATE = const((32 << 12) - 1)

_ONE_C = const(0)
_NUMERATOR = const(1)  # counts for one unit of current over one step, as a fraction
_DENOMINATOR = const(2)
_LOSS = const(3)  # 1 - efficiency, Q16, at most 0.2
_REMAINDER = const(4)
_LOSS_REMAINDER = const(5)
_SOC_REMAINDERS = const(6)  # one for each cell


class Counter:
    def __init__(self, config: Config) -> None:
        table = config["counter"]
        constants = [table["one_c"], table["numerator"], table["denominator"], table["loss"]]
        self.own = words(constants + [0] * (2 + config["cells"]))

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        own = ptr32(self.own)
        current = bus[_CURRENT] - _ZERO - ((bus[_OFFSET] - _ZERO + 128) >> 8)

        whole = current // own[_ONE_C]
        part = current - whole * own[_ONE_C]
        rate = (whole << 12) + ((part << 9) + (own[_ONE_C] >> 4)) // (own[_ONE_C] >> 3)
        if rate > _MOST_RATE:
            rate = _MOST_RATE
        if rate < 0 - _MOST_RATE:
            rate = 0 - _MOST_RATE
        bus[_RATE] = rate + _ZERO

        part = (current % own[_DENOMINATOR]) * own[_NUMERATOR] + own[_REMAINDER]
        own[_REMAINDER] = part % own[_DENOMINATOR]
        counted = (current // own[_DENOMINATOR]) * own[_NUMERATOR] + part // own[_DENOMINATOR]
        if current > 0:
            part = (counted & 0xFFFF) * own[_LOSS] + own[_LOSS_REMAINDER]
            own[_LOSS_REMAINDER] = part & 0xFFFF
            counted -= (counted >> 16) * own[_LOSS] + (part >> 16)
        bus[_COUNTED] = counted + _ZERO

        remainder = _SOC_REMAINDERS
        row = _FIRST_ROW
        while row < bus[_END]:
            whole = (counted >> 11) * bus[row + _SOC_PER_COUNT]
            part = ((whole & 15) << 11) + (counted & 2047) * bus[row + _SOC_PER_COUNT] + own[remainder]
            own[remainder] = part & 0x7FFF
            change = (whole >> 4) + (part >> 15)
            bus[row + _MOVED] = change + _ZERO
            soc = bus[row + _SOC] + change
            if soc < 0:
                soc = 0
            if soc >= _SOC_END:
                soc = _SOC_END - 1
            bus[row + _SOC] = soc
            remainder += 1
            row += _ROW
        return None
