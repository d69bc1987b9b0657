"""The board's wiring."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from host_sim.cell import Cell
from host_sim.config.scales import Config

if TYPE_CHECKING:
    from host_sim.config.settings import Settings


@dataclass(frozen=True, kw_only=True)
class BoardSettings:
    pass


def board_table(cell: Cell, settings: "Settings") -> Config:
    return {"modules": ()}
