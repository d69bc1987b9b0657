"""The choice of estimator."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class EstimatorSettings:
    name: str = "pf"
