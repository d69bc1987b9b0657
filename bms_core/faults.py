"""The faults, in the order of their bits in the `warnings` and `trips` outputs."""

NAMES = (
    "over_voltage",
    "under_voltage",
    "charge_current",
    "discharge_current",
    "charge_hot",
    "charge_cold",
    "discharge_hot",
    "discharge_cold",
    "open_wire",
    "stale_sensor",
    "stuck_sensor",
    "precharge",
    "short_circuit",  # this and the next are only ever reported by a chip
    "chip",
)
