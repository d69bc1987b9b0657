import numpy as np
import pytest

from bms_core import slots
from bms_core.bus import new_bus
from bms_core.pack import combine_cells
from bms_core.slots import ONE
from tests.bms_core.support import make_config, row


def test_the_pack_follows_its_limiting_cells():
    soc, soh = np.array([0.5, 0.42, 0.7]), np.array([0.8, 1.0, 0.9])
    bus = new_bus(make_config(cells=3))
    for cell in range(3):
        bus[row(cell) + slots.SOC] = round(soc[cell] * ONE) + slots.SOC_ZERO
        bus[row(cell) + slots.SOH] = round(soh[cell] * ONE)
        bus[row(cell) + slots.SOC_SIGMA] = (3, 9, 5)[cell]
        bus[row(cell) + slots.R0] = 100 + cell
    combine_cells(bus)
    left, room = min(soc * soh), min((1 - soc) * soh)
    assert bus[slots.PACK_SOC] / ONE == pytest.approx(left / (left + room), abs=2e-4)
    assert bus[slots.PACK_SOH] / ONE == pytest.approx(0.8)
    assert (bus[slots.PACK_SOC_SIGMA], bus[slots.PACK_R0]) == (5, 303)
