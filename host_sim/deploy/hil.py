"""The flashed firmware in lockstep with the host, every output compared with the host's own core."""

from collections.abc import Sequence

from host_sim.config import Config
from host_sim.deploy.record import Record
from host_sim.errors import BmsError
from host_sim.signals import Signals
from host_sim.targets.board import Board
from host_sim.targets.core import Core, Rows, run_by_step
from host_sim.targets.link import Link, LinkLostError
from host_sim.targets.sources import framing

_FIRST_TRY_HASTE = 5.0


def reach_firmware(board: Board) -> tuple[Link, Record]:
    """Find the flashed firmware. It is restarted only if it does not answer, as when mpremote has stopped it."""
    try:
        board.link(_FIRST_TRY_HASTE).status()
    except LinkLostError:
        board.interrupt()
        flashed = all(board.digests([framing.RECORD_PATH, "main.py"]).values())
        board.restart()
        if not flashed:
            raise BmsError(f"{board.name} has no BMS firmware. Run `bms flash --target {board.name}` first") from None
    link = board.link()
    return link, Record.from_bytes(link.describe(), board.name)


class CheckedCore:
    """Gives the board's outputs, and stops at the first bit that differs from the reference."""

    def __init__(self, board: Core, reference: Core, config: Config, target: str) -> None:
        self._board = board
        self._reference = reference
        self._names = Signals(config).names
        self._target = target
        self.steps = 0

    def step(self, inputs: Sequence[int]) -> Sequence[int]:
        outputs, expected = self._board.step(inputs), self._reference.step(inputs)
        self.steps += 1
        if tuple(outputs) != tuple(expected):
            pairs = zip(self._names, outputs, expected, strict=False)
            differences = [f"{name} is {found}, not {wanted}" for name, found, wanted in pairs if found != wanted]
            raise BmsError(
                f"{self._target} differs from the host's core at step {self.steps}: "
                f"{'; '.join(differences[:4]) or 'it has other outputs'}. "
                f"Run `bms flash --target {self._target}`; if it still differs, do not trust it with a battery"
            )
        return outputs

    def run(self, inputs: Rows) -> Rows:
        return run_by_step(self, inputs, len(self._names))
