"""The core in a closed loop with a simulated pack, its sensors and its load."""

from host_sim.simulation.faults import Fault
from host_sim.simulation.loop import Simulation, simulate
from host_sim.simulation.scenario import Pack, Scenario, Sensor, Spread, Weather

__all__ = ["Fault", "Pack", "Scenario", "Sensor", "Simulation", "Spread", "Weather", "simulate"]
