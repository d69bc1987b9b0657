"""What the closed loop needs of a simulated pack."""

from collections.abc import Sequence
from typing import Protocol

from host_sim.errors import BmsError


class BeyondReachError(BmsError):
    """The plant cannot carry that current for that long."""


class Plant(Protocol):
    """A series pack at one instant, with one value a cell. It never changes, so keeping it is as good as a copy."""

    @property
    def cell_v(self) -> Sequence[float]: ...

    @property
    def temperature_c(self) -> Sequence[float]: ...

    @property
    def soc(self) -> Sequence[float]: ...

    @property
    def soh(self) -> Sequence[float]: ...

    def after(
        self, current_a: float, seconds: float, ambient_c: float, bleed_a: Sequence[float] | None = None
    ) -> "Plant":
        """The pack once `current_a` has flowed for `seconds`, with `bleed_a` drawn from each cell besides."""
