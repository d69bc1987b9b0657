"""From a cell and settings in SI units to the integer tables that the core loads."""

from host_sim.config.compiler import compile_config
from host_sim.config.scales import Config
from host_sim.config.settings import Settings

__all__ = ["Config", "Settings", "compile_config"]
