"""Slots 44 to 67 of the bus. Modules repeat the ones they need, as they do those of ../slots.py."""

from bms_core.viper import const

# From the limits: what binds the limit, then the power and the reason for each of the two long horizons.
CHARGE_REASON = const(44)
DISCHARGE_REASON = const(49)
REASONS = ("unknown", "voltage", "current", "soc", "temperature", "protection")

# From the energy forecast.
ENERGY = const(54)  # 1e-7 of the cell file's capacity, times mean cell volts
TO_EMPTY = const(55)  # seconds, signed: -1 if the pack is not going that way
TO_FULL = const(56)

# From the optional jobs.
R1 = const(57)  # of the pack: 16 uV per C
TAU1 = const(58)  # milliseconds
RESISTANCE_SOH = const(59)  # Q24
CAPACITY_READINGS = const(60)
