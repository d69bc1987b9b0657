"""Estimators side by side under disturbances, and the tuning of their noise. docs/compare.md is the manual."""

from host_sim.compare.campaign import Comparison, compare, simulated_log
from host_sim.compare.disturbances import DISTURBANCES
from host_sim.compare.entries import DEFAULT_ESTIMATORS
from host_sim.compare.trial import Score
from host_sim.compare.tune import Tuned, tune

__all__ = ["DEFAULT_ESTIMATORS", "DISTURBANCES", "Comparison", "Score", "Tuned", "compare", "simulated_log", "tune"]
