"""What a user may set, and the range of each setting that the core's integers can hold."""

from dataclasses import dataclass

from host_sim.config.ranges import check_ranges, ranged
from host_sim.errors import BmsError


@dataclass(frozen=True, kw_only=True)
class Settings:
    """docs/api.md explains each."""

    step_s: float = ranged(1.0, 0.01, 60)
    cells: int = ranged(1, 1, 32, whole=True)
    thermometers: int = ranged(1, 1, 32, whole=True)
    particles: int = ranged(64, 8, 1024, whole=True)
    seed: int = ranged(1, 0, 2**63 - 1, whole=True)
    initial_soc: float | None = ranged(None, 0, 1)
    coulombic_efficiency: float = ranged(1.0, 0.8, 1)

    current_gain: float = ranged(1.0, 0.5, 1.5)
    current_offset_a: float = ranged(0.0, -1000, 1000)
    voltage_gain: float = ranged(1.0, 0.5, 1.5)
    voltage_offset_v: float = ranged(0.0, -1, 1)
    temperature_offset_c: float = ranged(0.0, -30, 30)
    voltage_error_v: float = ranged(0.001, 0, 0.1)
    stale_s: float = ranged(3.0, 0, 60)

    r0_dead_zone_c: float = ranged(0.2, 0.01, 5)
    r0_forgetting: float = ranged(0.995, 0.9, 0.995)

    limit_horizon_s: float = ranged(2.0, 0.1, 60)
    limit_filter_s: float = ranged(3.0, 0, 60)

    def __post_init__(self) -> None:
        check_ranges(self)
        if abs(self.step_s * 1000 - self.step_ms) > 1e-6:
            raise BmsError(f"step_s is {self.step_s:g}; it must be a whole number of milliseconds")

    @property
    def step_ms(self) -> int:
        return round(self.step_s * 1000)

    def steps(self, seconds: float) -> int:
        """That time in steps, and at least one."""
        return max(1, round(seconds / self.step_s))
