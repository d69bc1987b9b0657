"""Schwunk's quasi-stationary voltage model, (5): V = OCV(soc) + R(soc, T, current) current, with nothing that lags."""

from bms_core import slots
from bms_core.bms import Bms
from bms_core.estimators.tracker import Tracker
from bms_core.estimators.window import VOLT, Window
from bms_core.viper import Config, ptr32


class Model:
    """Stands in for the shared model. Another replaces `drop_v`."""

    def __init__(self, config: Config, bms: Bms) -> None:
        pass

    def learnt(self) -> "list[memoryview]":
        return []

    def step(self, bus: ptr32, filters: "list[Tracker]") -> None:
        rate_c = (bus[slots.RATE] - slots.ZERO) / 4096
        for one in filters:
            window = one.window
            if bus[window.row + slots.USABLE]:
                residual_v = bus[window.row + slots.VOLTAGE] * 1e-6 - window.ocv(window.soc())
                residual_v -= window.growth() * self.drop_v(window, rate_c)
                window.departures_v += residual_v - (bus[window.row + slots.RESIDUAL] - slots.ZERO) * VOLT

    def drop_v(self, window: Window, rate_c: float) -> float:
        """The cell file's overpotential once every RC pair has settled."""
        first = window.row + slots.RESISTANCES
        ohmic, transfer, *pairs = window.bus[first : first + 5]
        soft_c = (window.bus[slots.SOFT_RATE] - slots.ZERO) / 4096
        return ((ohmic + sum(pairs)) * rate_c + transfer * soft_c) * VOLT
