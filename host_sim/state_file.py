"""A saved state in a file on the desktop, as `bms replay --state` keeps it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from bms_core import state
from host_sim.config import Config
from host_sim.errors import BmsError
from host_sim.files import atomic_write
from host_sim.targets.core import Core, check_state

_MOST_BYTES = 1 << 24
_SLOT_STAMP_BYTES = 15  # a slot copied from a board has this much before its state


@contextmanager
def continuing(core: Core, config: Config, path: Path | None, tell: Callable[[list[str]], None]) -> Iterator[None]:
    """Start `core` from the state in `path`, if there is one, and save it there if the block ends without an error."""
    if path is None:
        yield
        return
    unfit = False
    if saved := _read(path):
        try:
            fresh = check_state(config, saved)
        except state.StateError as error:
            unfit = True
            tell([f"the state in {path} is not used, because {error}; starting afresh"])
        else:
            core.restore(saved)
            overruled = "; it overrides the initial SOC" if config["initial_soc"] is not None else ""
            tell([f"the state in {path} is {state.describe(fresh)}{'' if 'core' in fresh else overruled}"])
    else:
        tell([f"there is no state in {path} yet; starting afresh"])
    yield
    saved = core.save()
    if unfit:
        tell([f"the state that was in {path} is set aside as {_set_aside(path)}"])
    with atomic_write(path) as file:
        file.buffer.write(saved)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES)
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise BmsError(f"cannot read {path}: {error.strerror or error}") from error
    for start in (0, _SLOT_STAMP_BYTES):
        if data.startswith(state.MAGIC, start):
            return data[start:]
    if data:
        raise BmsError(f"{path} is not a saved state, and --state would overwrite it; name another file")
    return b""


def _set_aside(path: Path) -> Path:
    names = (path.with_name(f"{path.name}.old{number if number > 1 else ''}") for number in count(1))
    aside = next(name for name in names if not name.exists())
    try:
        aside.write_bytes(path.read_bytes())
    except OSError as error:
        raise BmsError(f"cannot write {aside}: {error.strerror or error}") from error
    return aside
