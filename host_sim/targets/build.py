"""Cross-compiles the firmware and a configuration for one architecture."""

import subprocess
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path

import mpy_cross

from host_sim.config import Config
from host_sim.errors import BmsError
from host_sim.targets.sources import board_sources

Files = Mapping[str, bytes]  # contents by relative path, with forward slashes

_MPY_VERSION = (6, 3)
_ARCHITECTURES = (
    None, "x86", "x64", "armv6", "armv6m", "armv7m", "armv7em", "armv7emsp", "armv7emdp",
    "xtensa", "xtensawin", "rv32imc", "rv64imc",
)  # fmt: skip
_ON_REQUEST = ("bms_ports/batch.py", "bms_ports/bench.py")


def architecture(mpy: int, release: str) -> str:
    """The `-march` for a MicroPython whose `sys.implementation._mpy` is `mpy`."""
    version, index = (mpy & 0xFF, mpy >> 8 & 3), mpy >> 10 & 0xF
    if version != _MPY_VERSION:
        found = f"loads .mpy version {version[0]}.{version[1]}" if mpy else "does not say which .mpy files it loads"
        raise BmsError(
            f"the board's MicroPython {release} {found}, and bms builds version {_MPY_VERSION[0]}.{_MPY_VERSION[1]}. "
            "Install a MicroPython from 1.23 to 1.29 from https://micropython.org/download/"
        )
    name = _ARCHITECTURES[index] if index < len(_ARCHITECTURES) else None
    if name is None:
        raise BmsError(
            f"the board's MicroPython {release} cannot load native code that bms can build. "
            "Install a build that has the native emitter, such as the official one for an RP2040, ESP32 or Pyboard"
        )
    return name


def build(config: Config, arch: str, extras: Collection[str] = ()) -> dict[str, bytes]:
    """The .mpy files of the firmware, with `config` as `bms_config` and the named `extras` of `ports`."""
    left_out = set(_ON_REQUEST) - {f"bms_ports/{name}.py" for name in extras}
    with tempfile.TemporaryDirectory(prefix="bms-build-") as scratch:
        config_path, compiled = Path(scratch, "bms_config.py"), Path(scratch, "out.mpy")
        config_path.write_text(f"CONFIG = {config!r}\n", "utf-8")
        files = {}
        for name, path in {**board_sources(), config_path.name: config_path}.items():
            if name in left_out:
                continue
            arguments = (f"-march={arch}", "-s", name, "-o", str(compiled), str(path))
            compiler = mpy_cross.run(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            messages = compiler.communicate()[0].decode(errors="replace")
            if compiler.returncode:
                raise BmsError(f"mpy-cross could not compile {name} for {arch}: {messages.strip()}")
            files[name.removesuffix(".py") + ".mpy"] = compiled.read_bytes()
    return files


def write_files(files: Files, folder: Path) -> None:
    for name, contents in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(contents)
