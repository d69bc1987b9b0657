"""R0 by recursive least squares on differences of voltage and current (Fridholm, paper 3, 5.1).

The unknown is `growth`, the resistance over the cell file's, so what was learnt at one temperature and SOC
still holds at another. The regressor is the change of current times the file's resistance:

    phi = change of eta         y = change of v - change of OCV
    information = lambda information + phi**2                       the inverse of the paper's P
    growth += phi (y - growth phi) / information

Inside the dead zone of the current nothing changes, forgetting included, so a rest cannot wind the gain up.
The error is clipped to |phi|, which bounds what one bad sample can do. R0 is growth times the file's
resistance one second after a step of 1C.

    phi, y          64 uV; both are halved until |phi| < 2**11
    information     (64 uV)**2, below 2**30
    1 - lambda      Q12, 0.005 to 0.1
    growth          Q20, 1/4 to 8
    R0              16 uV per C
"""

from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_END = const(0)
_SLEPT = const(3)
_RATE = const(11)
_READY = const(23)
_FIRST_ROW = const(68)
_ROW = const(32)
_VOLTAGE = const(0)
_USABLE = const(3)
_GROWTH = const(12)
_R0 = const(13)
_RESISTANCES = const(14)
_OCV_CHANGE = const(27)
_ETA = const(28)

_MOST_PHI = const(1 << 11)
_LEAST_INFORMATION = const(1 << 14)
_LEAST_GROWTH = const(1 << 18)
_MOST_GROWTH = const((8 << 20) - 1)

_DEAD_ZONE = const(0)  # C, Q12
_FORGETTING = const(1)
_LAST_RATE = const(2)
_RESPONSE = const(3)  # how much of each of the five resistances shows a second after a step of 1C, Q10
_PRIOR = const(8)  # the information that is still the cell file's
_CELLS = const(9)

# One cell.
_INFORMATION = const(0)
_LAST_VOLTAGE = const(1)  # 0 if that step cannot be used
_LAST_ETA = const(2)
_CELL = const(3)


class Resistance:
    def __init__(self, config: Config) -> None:
        table = config["resistance"]
        shared = (table["dead_zone"], table["forgetting"], _ZERO) + table["response"] + (table["information"],)
        self.own = words(shared + (table["information"], 0, 0) * config["cells"])

    def learnt(self) -> "list[memoryview]":
        """The prior, then each cell's information."""
        view = memoryview(self.own)
        parts = [view[_PRIOR:_CELLS]]
        for at in range(_CELLS + _INFORMATION, len(view), _CELL):
            parts.append(view[at : at + 1])
        return parts

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        own = ptr32(self.own)
        change = bus[_RATE] - own[_LAST_RATE]
        own[_LAST_RATE] = bus[_RATE]
        excited = int(change > own[_DEAD_ZONE]) | int(change < 0 - own[_DEAD_ZONE])
        if excited & bus[_READY] & bus[_FIRST_ROW + _USABLE]:
            own[_PRIOR] = own[_PRIOR] - (((own[_PRIOR] >> 10) * own[_FORGETTING]) >> 2)
        at = _CELLS
        row = _FIRST_ROW
        while row < bus[_END]:
            growth = bus[row + _GROWTH]
            # Until the SOC is known, eta also changes because the point in the tables does.
            voltage = 0
            if bus[row + _USABLE] and bus[_READY] and bus[_SLEPT] == 0:
                voltage = bus[row + _VOLTAGE] >> 4
            if excited and voltage and own[at + _LAST_VOLTAGE]:
                phi = (bus[row + _ETA] - own[at + _LAST_ETA] + 2) >> 2
                y = (voltage - own[at + _LAST_VOLTAGE] - (bus[row + _OCV_CHANGE] - _ZERO) + 2) >> 2
                if phi < 0:
                    phi = 0 - phi
                    y = 0 - y
                while phi >= _MOST_PHI:
                    phi >>= 1
                    y >>= 1
                y -= ((growth >> 6) * phi + 8192) >> 14
                if y > phi:
                    y = phi
                if y < 0 - phi:
                    y = 0 - phi
                total = own[at + _INFORMATION]
                total += phi * phi - (((total >> 10) * own[_FORGETTING]) >> 2)
                if total < _LEAST_INFORMATION:
                    total = _LEAST_INFORMATION
                own[at + _INFORMATION] = total
                growth += ((phi * y) << 7) // ((total >> 13) + 1)
                if growth < _LEAST_GROWTH:
                    growth = _LEAST_GROWTH
                if growth > _MOST_GROWTH:
                    growth = _MOST_GROWTH
                bus[row + _GROWTH] = growth
            own[at + _LAST_VOLTAGE] = voltage
            own[at + _LAST_ETA] = bus[row + _ETA]

            total = 0
            term = 0
            while term < _PRIOR - _RESPONSE:
                total += (bus[row + _RESISTANCES + term] * own[_RESPONSE + term]) >> 10
                term += 1
            growth >>= 10
            bus[row + _R0] = (total >> 10) * growth + (((total & 1023) * growth) >> 10)
            at += _CELL
            row += _ROW
        return None
