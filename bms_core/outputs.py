"""The layout of `Bms.outputs`. An output times its scale is its value in SI units or as a fraction."""

from bms_core.viper import Config

_FRACTION = 1 / (1 << 24)


def columns(config: Config) -> "list[tuple[str, float]]":
    """The name and the scale of each output, in order."""
    amperes = config["capacity_ah"] / 4096
    watts = amperes * config["cells"]
    ohms = 16e-6 / config["capacity_ah"]
    result = [
        ("soc", _FRACTION),
        ("soc_sigma", _FRACTION),
        ("display_soc", _FRACTION),
        ("soh", _FRACTION),
        ("soh_sigma", _FRACTION),
        ("r0_ohm", ohms),
        ("charge_limit_a", amperes),
        ("discharge_limit_a", amperes),
        ("charge_limit_w", watts),
        ("discharge_limit_w", watts),
        ("current_offset_a", config["current_lsb_a"]),
        ("valid", 1),
    ]
    if config["cells"] > 1:
        for name, scale in (("soc", _FRACTION), ("soh", _FRACTION), ("r0_ohm", ohms)):
            result += [("cell%d_%s" % (cell + 1, name), scale) for cell in range(config["cells"])]
    return result
