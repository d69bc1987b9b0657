"""Which target a run gets when the user names none."""

from host_sim.targets import fastest_target

_SHORT_RUN_STEPS = 5000  # for one cell, CPython is through these before the unix port's code has been compiled


def target_for(steps: int, cells: int = 1) -> str:
    """The target on which a run of this size ends soonest. All give the same results."""
    return "cpython" if steps * cells <= _SHORT_RUN_STEPS else fastest_target()
