"""The settings and the table of passive balancing."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from bms_core.slots import ZERO
from host_sim.cell import Cell
from host_sim.config.ranges import check_ranges, flag, ranged
from host_sim.config.scales import ONE_C, fixed
from host_sim.errors import BmsError

if TYPE_CHECKING:
    from host_sim.config.settings import Settings

_BURST_S = 16.0
_PAUSE_S = 3.0
_QUIET_C = 0.1
_USUAL_BLEED_C = 0.02
_MOST_BLEED_C = 0.2


@dataclass(frozen=True, kw_only=True)
class BalancingSettings:
    enabled: bool = flag(True, "Balance, if there are resistors")
    resistor_ohm: float | None = ranged(None, 1e-3, 1e6, "Each cell's bleed resistor; if unset, there are none")
    duty: float = ranged(1.0, 0.1, 1, "The share of the time that it conducts when on; 0.7 for a BQ769x0")
    most_cells: int = ranged(16, 1, 16, "How many cells may bleed at once", whole=True)
    max_c: float = ranged(45.0, 0, 100, "No bleeding above this temperature")
    top_v: float | None = ranged(None, 0.5, 5.5, "Above this, balance by voltage too; if unset, from the OCV curve")

    def __post_init__(self) -> None:
        check_ranges(self)


def balances(settings: "Settings") -> bool:
    return settings.cells > 1 and settings.balancing.enabled and settings.balancing.resistor_ohm is not None


def with_resistors(cell: Cell, settings: "Settings") -> "Settings":
    """These settings, with resistors that bleed C/50 if they name none."""
    if settings.balancing.resistor_ohm is not None:
        return settings
    ohm = min(max(cell.v_max / (_USUAL_BLEED_C * cell.capacity_ah * settings.parallel), 1e-3), 1e6)
    return replace(settings, balancing=replace(settings.balancing, resistor_ohm=ohm))


def balance_table(cell: Cell, settings: "Settings") -> tuple[int, ...]:
    """In the order in which bms_core.balance unpacks it."""
    own = settings.balancing
    assert own.resistor_ohm is not None
    c_per_volt = own.duty / own.resistor_ohm / cell.capacity_ah
    if c_per_volt * cell.v_max > _MOST_BLEED_C:
        raise BmsError(
            f"balancing.resistor_ohm is {own.resistor_ohm:g}, which bleeds {c_per_volt * cell.v_max:.2g}C; "
            f"it must be at least {own.duty * cell.v_max / _MOST_BLEED_C / cell.capacity_ah:.3g}"
        )
    # On a flat curve, only a voltage clear of the plateau and its hysteresis says that a cell is near full.
    top_v = own.top_v or float(cell.ocv(0.9) + cell.hysteresis_v.mean()) + 0.02
    return (
        max(settings.steps(_BURST_S), 3),
        settings.steps(_PAUSE_S),
        round(c_per_volt * settings.step_s / 3600 * 2**56 / 1e6),
        int(own.most_cells),
        ZERO + round(own.max_c * 1000),
        round(float(cell.ocv(0.15)) * 1e6),
        round(top_v * 1e6),
        round((0.003 + 2 * settings.voltage_error_v) * 1e6),
        round(_QUIET_C * ONE_C),
        fixed(0.002, 12),
    )
