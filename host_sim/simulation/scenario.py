"""What a simulation is of: the true pack, its surroundings, its sensors and its load."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from host_sim.errors import BmsError
from host_sim.simulation.load import Profile

DAY_S = 86400.0
YEAR_S = 365.25 * DAY_S
START_HOUR = 8.0


def _check_ranges(owner: object, **ranges: tuple[float, float]) -> None:
    for name, (low, high) in ranges.items():
        value = getattr(owner, name)
        if value is not None and not low <= value <= high:
            raise BmsError(f"{type(owner).__name__.lower()}: {name} is {value:g}, but must be {low:g} to {high:g}")


@dataclass(frozen=True)
class Spread:
    """The distance from the lowest cell to the highest. Capacity, resistance and self-discharge are relative."""

    capacity: float = 0.03
    resistance: float = 0.1
    soc: float = 0.02
    temperature_c: float = 3.0
    self_discharge: float = 0.5

    def __post_init__(self) -> None:
        _check_ranges(
            self, capacity=(0, 1), resistance=(0, 1), soc=(0, 1), temperature_c=(0, 30), self_discharge=(0, 2)
        )


@dataclass(frozen=True)
class Pack:
    """The truth, which the core is not told. Fades and self-discharge are fractions of the capacity."""

    soc: float = 0.9
    soh: float = 1.0
    fade_per_cycle: float = 0.00005
    fade_per_year: float = 0.01
    resistance_growth: float = 1.2  # relative rise in resistance for each unit of SOH lost
    self_discharge_per_month: float = 0.01
    ocv_error_soc: float = 0.003  # how far the OCV curve lies from the cell file's, RMS along the SOC axis
    cooling_above_c: float | None = None
    spread: Spread = Spread()

    def __post_init__(self) -> None:
        _check_ranges(
            self,
            soc=(0, 1),
            soh=(0.3, 1.5),
            fade_per_cycle=(0, 0.1),
            fade_per_year=(0, 10),
            resistance_growth=(0, 10),
            self_discharge_per_month=(0, 1),
            ocv_error_soc=(0, 0.03),
            cooling_above_c=(-20, 100),
        )


@dataclass(frozen=True)
class Weather:
    """Ambient temperature over time: warmest at 15:00 and in midsummer. A run starts at 08:00 in spring."""

    mean_c: float = 25.0
    daily_amplitude_c: float = 0.0
    yearly_amplitude_c: float = 0.0

    def __post_init__(self) -> None:
        _check_ranges(self, mean_c=(-50, 80), daily_amplitude_c=(0, 40), yearly_amplitude_c=(0, 40))

    def __call__(self, time_s: float) -> float:
        daily = math.cos(math.tau * (time_s / DAY_S + (START_HOUR - 15) / 24))
        yearly = math.sin(math.tau * time_s / YEAR_S)
        return self.mean_c + self.daily_amplitude_c * daily + self.yearly_amplitude_c * yearly


@dataclass(frozen=True)
class Sensor:
    """A sensor's errors, in the unit that it measures. `Sensor()` is perfect."""

    noise: float = 0.0  # one sigma, white
    offset: float = 0.0
    gain_error: float = 0.0
    resolution: float = 0.0
    drift_per_year: float = 0.0


def typical_current_sensor(capacity_ah: float) -> Sensor:
    """A shunt and a 16-bit converter sized for the cell."""
    resolution_a = 10.0 ** math.floor(math.log10(capacity_ah / 1000))
    return Sensor(noise=0.002 * capacity_ah, offset=0.002 * capacity_ah, gain_error=0.003, resolution=resolution_a)


@dataclass(frozen=True)
class Scenario:
    """`profile` is a built-in name, a trace file or a `Profile`. `plant` is "circuit" or "pybamm:PARAMETER_SET"."""

    profile: str | Path | Profile = "ev"
    hours: float | None = None  # None: a length that suits the profile
    pack: Pack = Pack()
    plant: str = "circuit"
    ambient_c: Callable[[float], float] = Weather()
    current_sensor: Sensor | None = None  # None: `typical_current_sensor`
    voltage_sensor: Sensor = Sensor(noise=0.001, offset=0.0005, gain_error=0.0002, resolution=0.0004)
    thermometer: Sensor = Sensor(noise=0.1, offset=0.3, resolution=0.1)
    obey_limits: bool = True
    delay_s: float = 0.0  # beyond the one step that a limit always takes
    seed: int = 1

    def __post_init__(self) -> None:
        _check_ranges(self, hours=(0, 1_000_000), delay_s=(0, 3600), seed=(0, math.inf))
