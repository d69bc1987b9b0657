"""The pack as its limiting cells make it.

    left = min(soc soh)     room = min((1 - soc) soh)     pack soc = left / (left + room)

The pack's sigma is the greater of those two cells'. Its SOH is the weakest cell's, and its R0 the sum.

    fractions       Q24
    left, room      Q28
"""

from bms_core.estimates import Estimates
from bms_core.viper import Config, const, ints, micropython, ptr32

_ONE = const(1 << 24)
_SOC_ZERO = const(1 << 21)
_MOST = const((1 << 29) - 1)

SOC = const(0)
SOC_SIGMA = const(1)
SOH = const(2)
SOH_SIGMA = const(3)
R0 = const(4)


@micropython.viper
def _combine(
    pack: ptr32, clipped: ptr32, soc: ptr32, soc_sigma: ptr32, soh: ptr32, soh_sigma: ptr32, r0: ptr32, cells: int
) -> object:
    left = _MOST
    room = _MOST
    emptiest = 0
    fullest = 0
    weakest = 0
    resistance = 0
    for cell in range(cells):
        value = soc[cell] - _SOC_ZERO
        if value < 0:
            value = 0
        if value > _ONE:
            value = _ONE
        clipped[cell] = value
        charge = (value >> 10) * (soh[cell] >> 10)
        if charge < left:
            left = charge
            emptiest = cell
        charge = ((_ONE - value) >> 10) * (soh[cell] >> 10)
        if charge < room:
            room = charge
            fullest = cell
        if soh[cell] < soh[weakest]:
            weakest = cell
        resistance += r0[cell]
        if resistance > _MOST:
            resistance = _MOST
    value = clipped[emptiest]
    if emptiest != fullest and left >> 14:
        value = (((left >> 14) << 15) // ((left >> 14) + (room >> 14))) << 9
    pack[SOC] = value
    if soc_sigma[fullest] > soc_sigma[emptiest]:
        emptiest = fullest
    pack[SOC_SIGMA] = soc_sigma[emptiest]
    pack[SOH] = soh[weakest]
    pack[SOH_SIGMA] = soh_sigma[weakest]
    pack[R0] = resistance
    return None


class Pack:
    """`values` has the pack's figures, and `cell_soc` each cell's SOC from 0 to 1."""

    def __init__(self, config: Config, estimates: Estimates, r0: ptr32) -> None:
        self.cells: int = config["cells"]
        self.estimates = estimates
        self.r0 = r0
        self.values = ints(R0 + 1)
        self.cell_soc = ints(self.cells)

    def step(self) -> None:
        known = self.estimates
        _combine(
            self.values, self.cell_soc, known.soc, known.soc_sigma, known.soh, known.soh_sigma, self.r0, self.cells
        )
