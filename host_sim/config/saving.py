"""When the board saves its state."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from host_sim.cell import Cell
from host_sim.config.scales import Config

if TYPE_CHECKING:
    from host_sim.config.settings import Settings


@dataclass(frozen=True, kw_only=True)
class SavingSettings:
    pass


def saving_table(cell: Cell, settings: "Settings") -> Config:
    return {}
