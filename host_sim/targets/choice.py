"""Which target a run gets when the user names none."""

from host_sim.targets import fastest_target

_SHORT_RUN_STEPS = (
    2000  # for one cell, CPython is through these in less time than a first build for the unix port takes
)


def target_for(steps: int, cells: int = 1) -> str:
    """The target on which a run of this size ends soonest. All give the same results."""
    return "cpython" if steps * cells <= _SHORT_RUN_STEPS else fastest_target()
