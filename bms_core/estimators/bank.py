"""What the float estimators share: a filter for each cell, which takes its turn once its window is full."""

from bms_core.bms import Bms
from bms_core.estimators.tracker import Tracker
from bms_core.estimators.window import Window
from bms_core.pf.window import add_step, new_windows
from bms_core.slots import READY, SLEPT
from bms_core.viper import Config, ptr32


class Bank:
    """An estimator. A subclass names its `Filter`."""

    Filter: "type[Tracker]"

    def __init__(self, config: Config, bms: Bms) -> None:
        table = config["estimator"]
        self.sums, views = new_windows(config["cells"])
        self.model = None
        if table["model"]:
            self.model = __import__(table["model"], None, None, ["*"]).Model(config, bms)
        self.filters = [self.Filter(config, Window(config, bms, cell, sums)) for cell, sums in enumerate(views)]
        self.turns = table["turns"]  # the most in one step: before the SOC is known, and after
        self.turn = 0
        self.awake = False

    def learnt(self) -> "list[memoryview]":
        parts = [part for one in self.filters for part in one.learnt()]
        return parts + self.model.learnt() if self.model else parts

    def step(self, bus: ptr32) -> None:
        filters = self.filters
        if self.model:
            self.model.step(bus, filters)
        if bus[SLEPT]:
            for one in filters:
                one.wake(bus[SLEPT])
            bus[READY] = 0
            self.awake = True
        elif self.awake:
            add_step(bus, self.sums)
            for _ in range(self.turns[bus[READY]]):
                if not filters[self.turn].take_turn():
                    break
                self.turn = (self.turn + 1) % len(filters)
                if not bus[READY]:
                    bus[READY] = int(all(one.tracking() for one in filters))
