"""Saved state: all that a Bms has learnt, as bytes that every target reads. docs/saved-state.md gives the format.

The state streams between the file and the core's own arrays, so no copy of it is ever held in memory.
"""

import struct
from binascii import crc32

from bms_core.bms import Bms
from bms_core.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import BinaryIO

# From slots.py.
_ZERO = const(1 << 29)
_OFFSET = const(24)

VERSION = const(1)

MAGIC = b"BMSS"
# Magic, size, version, cells; digests of the cell, the estimator and the calibration; particles, sections.
_HEADER = "<4sIHHIIIHH"
_HEADER_BYTES = const(28)
_BLOCK_BYTES = const(256)


class StateError(ValueError):
    """The state cannot be read. The Bms has not been touched."""


class MismatchError(StateError):
    """The state is whole, but of another cell, pack or format."""


def write(bms: Bms, file: "BinaryIO") -> None:
    sections = bms.learnt()
    size = _HEADER_BYTES + 4
    for name, parts in sections.items():
        size += 3 + len(name) + 2 * len(parts) + 4 * sum([len(part) for part in parts])
    header = (MAGIC, size, VERSION, bms.config["cells"]) + bms.config["identity"] + (len(sections),)
    checksum = _put(file, struct.pack(_HEADER, *header), 0)
    for name in sorted(sections):
        parts = sections[name]
        lengths = struct.pack("<H%dH" % len(parts), len(parts), *[len(part) for part in parts])
        checksum = _put(file, bytes([len(name)]) + name.encode() + lengths, checksum)
        for part in parts:
            checksum = _put(file, part, checksum)
    file.write(struct.pack("<I", checksum))


def restore(bms: Bms, file: "BinaryIO") -> "list[str]":
    """Fill a new Bms from `file`. Returns the sections that start afresh, for want of one that fits."""
    end = _verified_end(file)
    header = struct.unpack(_HEADER, file.read(_HEADER_BYTES))
    version, cells, cell, estimator, calibration, particles, count = header[2:]
    own_cell, own_estimator, own_calibration, own_particles = bms.config["identity"]
    if version != VERSION:
        raise MismatchError("it is in format %d, and this version reads format %d" % (version, VERSION))
    if cells != bms.config["cells"]:
        raise MismatchError("it is of a pack with %d in series, not %d" % (cells, bms.config["cells"]))
    if cell != own_cell:
        raise MismatchError("it is of another cell model, or another number of cells in parallel")

    stored = _directory(file, count, end)
    sections = bms.learnt()
    filters = next(name for name in sections if "." in name and name not in bms.config["jobs"])  # the estimator's
    fresh = []
    for name, parts in sections.items():
        lengths = stored.get(name.encode(), (0, ()))[1]
        if not _fits(lengths, parts, name == filters and particles != own_particles):
            fresh.append(name)
    # The SOC and SOH on the bus mean nothing without the estimator's account of them.
    if estimator != own_estimator or filters in fresh or "core" in fresh:
        fresh = list(set(fresh + ["core", filters]))

    for name, parts in sections.items():
        if parts and name not in fresh:
            at, lengths = stored[name.encode()]
            for part, length in zip(parts, lengths):
                if length and length == len(part):
                    file.seek(at)
                    file.readinto(part)  # type: ignore[attr-defined]
                at += 4 * length
    if calibration != own_calibration:
        bms.bus[_OFFSET] = _ZERO  # it was what the old calibration left over
    return sorted(fresh)


def describe(fresh: "list[str]") -> str:
    """What `restore` did, in words."""
    names = [name.split(".")[-1] for name in fresh]
    return "restored" + (", but these start afresh: " + ", ".join(names) if names else "")


def _fits(lengths: "tuple[int, ...]", parts: "list[memoryview]", resized: bool) -> bool:
    """A part may be empty, when its stage is switched off. Particles hold only a shape, so new ones can take over."""
    agree = [resized or length == len(part) or not length * len(part) for length, part in zip(lengths, parts)]
    return len(lengths) == len(parts) and all(agree)


def _put(file: "BinaryIO", data: "bytes | memoryview", checksum: int) -> int:
    file.write(data)
    return crc32(data, checksum)


def _verified_end(file: "BinaryIO") -> int:
    """Check the state at the start of the file, and return where its checksum is. What follows is the caller's."""
    available = file.seek(0, 2)
    file.seek(0)
    start = file.read(8)
    if start[:4] != MAGIC:
        raise StateError("it is not a saved state")
    size: int = struct.unpack("<I", start[4:])[0] if len(start) == 8 else 0
    if not _HEADER_BYTES + 4 <= size <= available:
        raise StateError("it is cut short")
    checksum = crc32(start)
    for at in range(8, size - 4, _BLOCK_BYTES):
        checksum = crc32(file.read(min(_BLOCK_BYTES, size - 4 - at)), checksum)
    if file.read(4) != struct.pack("<I", checksum):
        raise StateError("it is damaged")
    file.seek(0)
    return size - 4


def _directory(file: "BinaryIO", count: int, end: int) -> "dict[bytes, tuple[int, tuple[int, ...]]]":
    """For each section: where its words start, and how many each of its parts has."""

    def take(size: int) -> bytes:
        if file.tell() + size > end:
            raise StateError("its sections are damaged")
        return file.read(size)

    found = {}
    for _ in range(count):
        name = take(take(1)[0])
        parts = struct.unpack("<H", take(2))[0]
        lengths = struct.unpack("<%dH" % parts, take(2 * parts))
        found[name] = (file.tell(), lengths)
        file.seek(min(file.tell() + 4 * sum(lengths), end + 1))
        take(0)
    if file.tell() != end:
        raise StateError("its sections are damaged")
    return found
