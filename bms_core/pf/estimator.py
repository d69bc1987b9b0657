"""The default estimator: a pair of particle filters for each cell, taking turns so that no step is long."""

from bms_core.arithmetic import clip, mul_div
from bms_core.estimates import ONE, SOC_ZERO
from bms_core.model import Model
from bms_core.pf.cloud import Workspace
from bms_core.pf.soc import SocFilter
from bms_core.pf.window import Windows
from bms_core.viper import Config, const

_MOST_OFFSET = const(1 << 23)  # about C/9
_COUNTS = const(10_000_000)  # in one capacity


class Estimator:
    SAVED = ("filters", "workspace", "offset")

    def __init__(self, config: Config, model: Model) -> None:
        own = config["estimator"]
        self.model = model
        self.windows = Windows(model)
        self.workspace = Workspace(len(own["soc_shape"]), own["seed"])
        known = config["initial_soc"] is not None
        self.filters = [SocFilter(own, self.workspace, self.windows, cell, known) for cell in range(model.cells)]
        self.offset_scale: int = own["offset_scale"]
        self.offset = 0  # of the current sensor, in Drift's unit; every cell has an equal say in it
        self.turn = 0
        self.awake = False

    def step(self) -> None:
        model = self.model
        estimates = model.estimates
        filters = self.filters
        cells = model.cells
        if model.measure.slept_s:
            for one in filters:
                one.wake(model.measure.slept_s)
            estimates.ready = False
            self.awake = True
        if not self.awake:
            return
        self.windows.step()
        turn = self.turn
        for _ in range((cells + 1) // 2):
            one = filters[turn]
            if one.work() and one.offset_change:
                self.offset = clip(self.offset + (one.offset_change + cells // 2) // cells, -_MOST_OFFSET, _MOST_OFFSET)
                estimates.offset = mul_div(self.offset, self.offset_scale, ONE)
                one.offset_change = 0
            turn = (turn + 1) % cells
        self.turn = turn
        if not estimates.ready:
            self._finish_start()

    def _finish_start(self) -> None:
        estimates = self.model.estimates
        to_empty = to_full = ONE
        for one in self.filters:
            if not one.checked:
                return
            soc = estimates.soc[one.cell] - SOC_ZERO
            sigma = estimates.soc_sigma[one.cell]
            to_empty = min(to_empty, soc + sigma)
            to_full = min(to_full, ONE - soc + sigma)
        self.model.history.bound_hysteresis(mul_div(to_empty, _COUNTS, ONE), mul_div(to_full, _COUNTS, ONE))
        estimates.ready = True
