"""One cell's model, run ahead of time on a private bus by the step's own kernels (Fridholm, paper 5, 2.4).

A constant current is followed through up to three nodes, the horizons of the limits. At each:

    x += (1 - exp(-dt / tau)) (c - x)       soc += c dt / soh       h += 2 c dt / width
    T += (c drop / heat capacity - rise / cooling time) dt          with the drop of the node before
    surface = soc + k(T) ((1 - quick) x_surface + quick x_quick)

Diffusion moves a real surface faster at first than one lag does. `quick` is the share that follows x_quick, the
RC lag nearest to that speed.

    c, x, h, quick      Q12
    T, rise             millikelvin
"""

from bms_core.arithmetic import clip, mul_div
from bms_core.bms import Bms
from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_ZERO = const(1 << 29)
_SOC_END = const(5 << 22)
_END = const(0)
_RATE = const(11)
_SOFT_RATE = const(12)
_FIRST_LAG = const(13)
_SURFACE_LAG = const(16)
_HYSTERESIS = const(17)
_FIRST_ROW = const(68)
_ROW = const(32)
_TEMPERATURE = const(2)
_SOC = const(4)
_SOC_PER_COUNT = const(8)
_GROWTH = const(12)
_ETA = const(28)
_RESIDUAL = const(29)

# In `start`, after the four lags and the hysteresis. All are as the bus stores them.
_START_SOC = const(5)
_START_TEMPERATURE = const(6)

_QUICK = const(0)
_RISE = const(1)  # of the cell above its surroundings
_QUICK_LAG = const(2)  # its slot on the bus
_KNEE = const(3)
_WIDTH = const(4)  # Q24
_NODES = const(5)  # the present, then each horizon

# A node, after the gains of the four lags.
_SPAN = const(4)  # the SOC that 1C moves, Q24
_HEATING = const(5)  # for 1C times 2.048 mV, Q10
_COOLING = const(6)  # Q12
_NODE = const(7)


class Probe:
    def __init__(self, config: Config, bms: Bms) -> None:
        self.own = words(config["forecast"]["probe"])
        self.start = words([0] * 7)
        self.bus = words(bms.bus[: _FIRST_ROW + _ROW])
        self.bus[_END] = _FIRST_ROW + _ROW
        self._look_up = bms.parameters.step
        self._predict = bms.model.step

    def select(self, bus: ptr32, row: int) -> None:
        """Start from that cell as it is now."""
        self.bus[_FIRST_ROW:] = bus[row : row + _ROW]
        start = self.start
        start[:_START_SOC] = bus[_FIRST_LAG : _HYSTERESIS + 1]
        start[_START_SOC] = bus[row + _SOC]
        start[_START_TEMPERATURE] = bus[row + _TEMPERATURE]

    @micropython.viper
    def residual(self, rate: int, last: int) -> int:
        """The voltage on the private bus less the model's at node `last`, which is left on that bus."""
        own = ptr32(self.own)
        start = ptr32(self.start)
        bus = ptr32(self.bus)
        slot = 0
        while slot < _START_SOC:
            bus[_FIRST_LAG + slot] = start[slot]
            slot += 1
        soc = start[_START_SOC]
        bus[_FIRST_ROW + _TEMPERATURE] = start[_START_TEMPERATURE]
        bus[_RATE] = rate + _ZERO
        value = own[_KNEE]
        bus[_SOFT_RATE] = _ZERO + int(mul_div(rate, value, value + rate * (1 - 2 * int(rate < 0))))
        at = _NODES
        while at <= _NODES + _NODE * last:
            slot = _FIRST_LAG
            while slot <= _SURFACE_LAG:
                bus[slot] = bus[slot] + (((bus[_RATE] - bus[slot]) * own[at + slot - _FIRST_LAG]) >> 12)
                slot += 1
            value = (rate >> 4) * (own[at + _SPAN] >> 8)
            soc += (value >> 10) * (bus[_FIRST_ROW + _SOC_PER_COUNT] * 19 // 1020)
            bus[_FIRST_ROW + _SOC] = int(clip(soc, 0, _SOC_END))
            bus[_HYSTERESIS] = int(clip(bus[_HYSTERESIS] + value // (own[_WIDTH] >> 13), _ZERO - 4096, _ZERO + 4096))
            if own[at + _HEATING]:
                value = ((((bus[_FIRST_ROW + _ETA] - _ZERO) >> 7) * rate) >> 12) * (bus[_FIRST_ROW + _GROWTH] >> 14)
                value = int(mul_div(value, own[at + _HEATING], 1 << 16)) - ((own[_RISE] * own[at + _COOLING]) >> 12)
                bus[_FIRST_ROW + _TEMPERATURE] = bus[_FIRST_ROW + _TEMPERATURE] + int(clip(value, -50000, 50000))
            value = bus[_SURFACE_LAG]
            bus[_SURFACE_LAG] = value + (((bus[own[_QUICK_LAG]] - value) * own[_QUICK]) >> 12)
            self._look_up(self.bus)
            self._predict(self.bus)
            bus[_SURFACE_LAG] = value
            at += _NODE
        return bus[_FIRST_ROW + _RESIDUAL] - _ZERO
