"""The protection table: each fault's levels, delay and release."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from host_sim.cell import Cell
from host_sim.config.ranges import check_ranges, ranged

if TYPE_CHECKING:
    from host_sim.config.settings import Settings


class Threshold(NamedTuple):
    """In SI units. Currents are magnitudes."""

    warning: float
    trip: float
    release: float
    delay_s: float


@dataclass(frozen=True, kw_only=True)
class ProtectionSettings:
    over_voltage_v: float | None = ranged(None, 0.5, 5.4, "A cell's trip level; if unset, the cell's v_max + 0.05")
    under_voltage_v: float | None = ranged(None, 0.4, 5.4, "A cell's trip level; if unset, the cell's v_min - 0.1")
    voltage_delay_s: float = ranged(2.0, 0, 60, "How long a voltage must stay beyond its level to trip")
    charge_current_a: float | None = ranged(None, 1e-4, 1e6, "Trip level; if unset, 1.2 times the pack's rating")
    discharge_current_a: float | None = ranged(None, 1e-4, 1e6, "Trip level; if unset, 1.2 times the pack's rating")
    current_delay_s: float = ranged(1.0, 0, 60, "How long a current must stay beyond its level to trip")
    temperature_delay_s: float = ranged(3.0, 0, 60, "How long a temperature must stay outside its window to trip")

    def __post_init__(self) -> None:
        check_ranges(self)

    def thresholds(self, cell: Cell, settings: "Settings") -> dict[str, Threshold]:
        """By the names of `bms_core.faults`. `cell` is one parallel group."""
        high_v = self.over_voltage_v or cell.v_max + 0.05
        low_v = self.under_voltage_v or cell.v_min - 0.1
        charge_a = self.charge_current_a or 1.2 * cell.max_charge_a
        discharge_a = self.discharge_current_a or 1.2 * cell.max_discharge_a
        return {
            "over_voltage": Threshold(high_v - 0.025, high_v, high_v - 0.15, self.voltage_delay_s),
            "under_voltage": Threshold(low_v + 0.05, low_v, low_v + 0.4, self.voltage_delay_s),
            "charge_current": Threshold(0.9 * charge_a, charge_a, 0.5 * charge_a, self.current_delay_s),
            "discharge_current": Threshold(0.9 * discharge_a, discharge_a, 0.5 * discharge_a, self.current_delay_s),
        }
