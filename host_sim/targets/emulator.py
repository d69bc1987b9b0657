"""The rp2040py emulator's command line, with three mends. pico.py runs this file as a script."""

import os
import signal
import threading
from functools import cache
from typing import Any

from rp2040py.device.mp_device import MicroPythonDevice
from rp2040py.usb.cdc import USBCDC


@cache
def quieten_usb() -> None:
    """A real host with nothing to send is silent. The emulator's sends an empty packet every 10 us.

    MicroPython serves those between bytecodes, which makes all but machine code seem about 2.6 times slower.
    """
    console: Any = USBCDC
    construct, queue = console.__init__, console.send_serial_byte

    def connect(self: Any, usb: Any) -> None:
        construct(self, usb)
        self.deliver, self.offered = usb.on_endpoint_read, None

        def offer(endpoint: int, size: int) -> None:
            if endpoint and self.tx_fifo.empty:
                self.offered = endpoint, size
            else:
                self.deliver(endpoint, size)

        def reset() -> None:
            self.offered = None
            self._on_controller_reset()

        usb.on_endpoint_read, usb.on_reset = offer, reset

    def send(self: Any, byte: int) -> None:
        queue(self, byte)
        if offered := self.offered:
            self.offered = None
            self.deliver(*offered)

    console.__init__, console.send_serial_byte = connect, send


def _type_nothing() -> None:
    """The emulator types a newline some time after the boot, which can land in the middle of the host's handshake."""
    device: Any = MicroPythonDevice
    device._post_boot_handshake = lambda self: None


def _end_with_input() -> None:
    """The emulator saves its file system on SIGTERM. This way it also ends if bms is killed, and cleanly on Windows."""
    os.read(0, 1)
    signal.raise_signal(signal.SIGTERM)


if __name__ == "__main__":
    from rp2040py.cli import main

    quieten_usb()
    _type_nothing()
    threading.Thread(target=_end_with_input, daemon=True).start()
    main()
