"""The desktop side: cell files, fitting, replay, simulation, targets and the `bms` command."""
