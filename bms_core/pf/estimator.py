"""The default estimator: a pair of particle filters for each cell, taking turns so that no step is long."""

from bms_core.bms import Bms
from bms_core.pf.cloud import Cloud, new_work
from bms_core.pf.soc import SocFilter
from bms_core.pf.soh import SohFilter
from bms_core.pf.window import add_step, new_windows
from bms_core.viper import Config, const, micropython, ptr32, words

# From slots.py.
_BLINK_S = const(1)
_SLEPT = const(3)
_READY = const(23)
_FIRST_ROW = const(68)
_ROW = const(32)

_CELLS = const(0)
_TURNS = const(1)  # in each step
_TURN = const(2)  # the cell that is next
_AWAKE = const(3)
_TRACKING = const(4)  # how many turns in a row have found a cell's SOC known


class Estimator:
    fixed_point = True

    def __init__(self, config: Config, bms: Bms) -> None:
        cells = config["cells"]
        # The constants and the arrays that every filter shares.
        table = dict(config["estimator"])
        seeds, soc_shape, soh_shape = table.pop("seeds"), table.pop("soc_shape"), table.pop("soh_shape")
        table["ocv"], table["work"] = bms.model.ocv, new_work(len(soc_shape))
        self.bus = bms.bus
        self.own = words((cells, table["turns"], 0, 0, 0))
        self.windows, views = new_windows(cells)
        self.filters = []
        for cell in range(cells):
            row = _FIRST_ROW + _ROW * cell
            if table["learns_soh"]:
                soh = SohFilter(table, Cloud(soh_shape, seeds[cells + cell]), row)
                soh.publish(bms.bus)
            else:
                soh = __import__("bms_core.pf.given_soh", None, None, ["*"]).GivenSoh(bms.bus, row)
            self.filters.append(SocFilter(table, row, views[cell], Cloud(soc_shape, seeds[cell]), soh))

    def learnt(self) -> "list[memoryview]":
        parts = [memoryview(self.own)[_TURN : _TURN + 1], memoryview(self.windows)]
        for one in self.filters:
            parts += one.learnt()
        return parts

    @micropython.viper
    def step(self, bus: ptr32) -> object:
        own = ptr32(self.own)
        filters = self.filters
        array = self.bus  # bytecode cannot use viper's pointer
        if bus[_SLEPT] > _BLINK_S:
            for cell in range(own[_CELLS]):
                filters[cell].wake(array)
            bus[_READY] = 0
            own[_TRACKING] = 0
            own[_AWAKE] = 1
        elif own[_AWAKE] | bus[_SLEPT]:
            own[_AWAKE] = 1
            add_step(array, self.windows)
            for _ in range(own[_TURNS]):
                tracking = int(filters[own[_TURN]].work(array))
                own[_TURN] = (own[_TURN] + 1) % own[_CELLS]
                if bus[_READY] == 0:
                    own[_TRACKING] = (own[_TRACKING] + 1) * tracking
                    bus[_READY] = int(own[_TRACKING] == own[_CELLS])
        return None

    def resamplings(self) -> "tuple[int, int]":
        """How often SOC and SOH particles have been resampled."""
        soc = soh = 0
        for one in self.filters:
            soc += one.cloud.resamplings()
            soh += one.soh.cloud.resamplings()
        return soc, soh
