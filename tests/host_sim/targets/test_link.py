"""The host's end of the link against the board's, over a wire that the test can damage."""

import random
import struct

import numpy as np
import pytest

from host_sim.errors import BmsError
from host_sim.targets import link as link_module
from host_sim.targets.link import Link, LinkCore
from ports import framing
from ports.responder import Responder


class Clock:
    now_s = 0.0

    def monotonic(self):
        return self.now_s


@pytest.fixture(autouse=True)
def timeouts_take_no_time(monkeypatch):
    monkeypatch.setattr(link_module, "time", Wire.clock)


class Wire:
    clock = Clock()

    def __init__(self, config, damage=lambda data, direction: data):
        self.board, self.damage = Responder(config), damage
        self.decoder, self.waiting = framing.Decoder(), b""

    @property
    def in_waiting(self):
        return len(self.waiting)

    def write(self, data):
        assert b"\x03" not in data
        for frame in filter(None, map(self.decoder.feed, self.damage(data, "out"))):
            self.waiting += self.damage(self.board.answer(frame), "back")

    def read(self, size):
        self.clock.now_s += 0 if len(self.waiting) >= size else link_module.READ_S
        data, self.waiting = self.waiting[:size], self.waiting[size:]
        return data


def vandal(seed):
    draw, seen = random.Random(seed), {"out": [], "back": []}

    def damage(data, direction):
        seen[direction].append(data)
        at = draw.randrange(len(data) + 1)
        head, tail = data[:at], data[at:]
        faults = [
            b"",
            head,
            head + tail[1:],
            head + tail[:1] + tail,
            head + draw.randbytes(1) + tail[1:],
            head + b"console text\r\n" + tail,
            data + data,
            draw.choice(seen[direction]) + data,  # an old frame
        ]
        return draw.choice(faults + [data] * 32)

    return damage


@pytest.mark.parametrize("seed", range(3))
def test_damage_changes_no_result(seed, config, inputs, expected):
    link = Link(Wire(config, vandal(seed)), "board", 15)
    assert np.array_equal(LinkCore(link).run(inputs[:300]), expected[:300])
    assert link.resends > 50


def test_the_sequence_number_wraps(config, inputs, expected):
    link = Link(Wire(config), "board", 15)
    link._sequence = framing.SEQUENCE_MASK - 5
    assert np.array_equal(LinkCore(link).run(inputs[:10]), expected[:10])


def test_a_new_host_gets_a_fresh_core_and_the_old_one_is_told(config, inputs, expected):
    wire = Wire(config)
    old = LinkCore(Link(wire, "board", 15))
    old.run(inputs[:5])
    assert np.array_equal(LinkCore(Link(wire, "board", 15)).run(inputs[:5]), expected[:5])
    with pytest.raises(BmsError, match="another program"):
        old.run(inputs[5:6])


def test_a_restart_in_mid_run_is_reported(config, inputs):
    wire = Wire(config)
    core = LinkCore(Link(wire, "board", 15))
    wire.board = Responder(config)
    with pytest.raises(BmsError, match="has restarted"):
        core.run(inputs[:1])


def test_silence_is_reported_with_the_boards_traceback(config):
    wire = Wire(config, lambda data, direction: b"")
    wire.waiting = b"Traceback (most recent call last):\r\nMemoryError: no room\r\nMicroPython v1\r\n>>> "
    with pytest.raises(BmsError, match=r"(?s)lost the link to board.*MemoryError: no room\nCheck the cable"):
        Link(wire, "board", 15).status()


def test_another_version_is_refused_at_both_ends(config, monkeypatch):
    wire = Wire(config)
    wire.write(framing.encode(framing.START, 1, version=2))
    assert [frame.kind for frame in map(framing.Decoder().feed, wire.read(999)) if frame] == [framing.FAILED]
    monkeypatch.setattr(wire.board, "answer", lambda frame: framing.encode(framing.FAILED, frame.sequence, version=2))
    with pytest.raises(BmsError, match=r"link version 2.*bms flash"):
        Link(wire, "board", 15).status()


@pytest.mark.parametrize(
    ("kind", "payload"), [(99, b""), (framing.STEP, struct.pack("<i", 1)), (framing.DESCRIBE, b"")]
)
def test_a_senseless_request_is_refused_and_the_board_goes_on(kind, payload, config):
    link = Link(Wire(config), "board", 15)
    LinkCore(link)
    with pytest.raises(BmsError, match="board reports"):
        link.request(kind, payload)
    assert link.status().overruns == 0
