"""The models against their data sheets' examples, so that a driver and its model cannot share a mistake."""

import pytest

from host_sim.rig.bq769x0 import Bq769x0, crc8
from host_sim.rig.i2c import I2cBus, Terminals
from host_sim.rig.ina import Ina226, Ina228
from host_sim.rig.mcp2515 import Mcp2515


def connect(chip):
    bus = I2cBus(1)
    bus.targets.append(chip)

    def get(register, size=2):
        data = bus.read_registers(chip.address, register, size)
        return data and int.from_bytes(data)

    return get, lambda register, text: bus.write_registers(chip.address, register, list(bytes.fromhex(text)))


def test_the_ina226_works_the_data_sheets_example():
    chip = Ina226(Terminals(10, [11.98]), 0.002)
    get, put = connect(chip)
    assert [get(register) for register in (0x00, 0xFE, 0xFF)] == [0x4127, 0x5449, 0x2260]
    put(0x05, "0A00")
    chip.run(0.0021)
    assert get(0x06) == 0
    chip.run(0.0002)
    assert [get(register) for register in (1, 2, 4, 3, 6, 6)] == [8000, 9584, 10000, 4792, 8, 0]
    put(0x00, "8000")
    assert get(0x05) == 0


def test_the_ina228_works_the_data_sheets_example():
    chip = Ina228(Terminals(-6, [48]), 0.0162)
    get, put = connect(chip)
    assert [get(register) for register in (0x01, 0x02, 0x0B, 0x3E)] == [0xFB68, 0x1000, 1, 0x5449]
    put(0x02, f"{4050:04X}")
    chip.run(3600)
    assert (get(0x04, 3) >> 4) - 2**20 == -311040
    assert get(0x05, 3) >> 4 == 245760
    assert ((get(0x07, 3) >> 4) - 2**20) * 19.0735e-6 == pytest.approx(-6, rel=1e-5)
    assert (get(0x0A, 5) - 2**40) * 19.0735e-6 == pytest.approx(-6 * 3600, rel=1e-5)


@pytest.mark.parametrize(("data", "crc"), [(b"\x10\x0b\x19", 0x7A), (b"\x11\x19", 0x0D), (b"123456789", 0xF4)])
def test_the_checksum(data, crc):
    assert crc8(*data) == crc


def test_the_bq769x0_sleeps_checks_writes_and_converts():
    terminals = Terminals(-131.12384, [2.36472, 3.05176, 3.7], [25])
    chip = Bq769x0(terminals, {0: 0, 1: 1, 4: 2}, [0], lambda _: 10_000, shunt_ohm=0.001)
    get, put = connect(chip)
    chip.run(1)
    assert get(0x09) is None
    chip.wake()
    chip.run(0.01)
    assert not put(0x0B, "19 7B")
    assert get(0x0B) >> 8 == 0
    assert put(0x0B, "19 7A")
    assert get(0x0B) == 0x190D
    chip.registers[4:6] = b"\x18\x40"
    chip.run(2.5)
    assert chip.registers[0x0C:0x10] + chip.registers[0x32:0x34] == bytes.fromhex("1800 1F10 C350")
    assert int.from_bytes(chip.registers[0x2C:0x2E]) == round(1.65 / 382e-6)
    for value in (0, 1, 2):
        put(0x04, bytes((value, crc8(0x10, 0x04, value))).hex())
    assert get(0x09) is None


@pytest.mark.parametrize(("crystal_hz", "timing"), [(16e6, "86 F0 00"), (8e6, "82 90 00"), (8e6, "01 91 00")])
def test_the_mcp2515s_published_timings_give_500_kbit(crystal_hz, timing):
    chip = Mcp2515(crystal_hz, print)
    for byte in bytes.fromhex("02 28 " + timing):
        chip.exchange(byte)
    assert chip.bit_rate == 500_000
