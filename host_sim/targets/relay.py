"""Makes the unix port look like a board on a loopback socket: a folder as `/`, main.py, Ctrl-C and soft reset."""

import os
import select
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from host_sim.errors import BmsError
from host_sim.targets import unix

_BOOT = """
import os, sys, vfs
root = vfs.VfsPosix(os.getcwd())
vfs.umount("/")
vfs.mount(root, "/")
os.chdir("/")
sys.path[:] = ["", ".frozen", "/lib"]
print("booted")
"""
_RUN_MAIN = """
if "main.py" in os.listdir():
    execfile("main.py")
"""
_RAW_BANNER = b"raw REPL; CTRL-B to exit\r\n>"
_FRIENDLY_BANNER = b'Type "help()"'
_CTRL_A, _CTRL_C = b"\x01", b"\x03"
_QUIET_S = 0.03
_PATIENCE_S = 10.0


class _Relay:
    """Carries bytes between one client at a time and the process, which it starts again whenever it ends."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._client: socket.socket | None = None
        self._recent = b""  # the end of the process's output
        self._raw = False
        self._boot(run_main=True)
        self.server = socket.create_server(("127.0.0.1", 0))
        self.closing = threading.Event()

    def serve(self) -> None:
        try:
            while not self.closing.is_set():
                ready = select.select([self._output, (self._client or self.server).fileno()], [], [], 0.05)[0]
                if self._output in ready:
                    self._from_process()
                elif self.server.fileno() in ready:
                    self._client = self.server.accept()[0]
                    self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._client.settimeout(_PATIENCE_S)
                elif ready:
                    self._from_client()
        finally:
            self._hang_up()
            self.server.close()
            unix.stop(self._process)

    def _boot(self, run_main: bool) -> None:
        self._process = unix.start(["-i", "-c", _BOOT + _RUN_MAIN * run_main], self._root, subprocess.STDOUT)
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        self._input, self._output = self._process.stdin.fileno(), self._process.stdout.fileno()
        self._recent = b""
        self._discard_until(b"booted\n")
        if self._raw:
            self._to_process(_CTRL_A)
            self._discard_until(_RAW_BANNER)
            self._to_client(_RAW_BANNER)

    def _discard_until(self, ending: bytes) -> None:
        seen = b""
        while not seen.endswith(ending):
            byte = os.read(self._output, 1)
            if not byte:
                unix.stop(self._process)
                raise BmsError(f"MicroPython's unix port did not start: {seen.decode(errors='replace').strip()}")
            seen += byte

    def _from_process(self) -> None:
        if data := os.read(self._output, 4096):
            self._to_client(data)
            return
        # A soft reset. As on a board, main.py runs unless the console is raw. A Ctrl-C that found nothing to
        # interrupt also ends the process, and must leave it at the prompt.
        interrupted = self._process.wait() == -signal.SIGINT
        unix.stop(self._process)
        self._to_client(b"MPY: soft reboot\r\n")
        self._boot(run_main=not self._raw and not interrupted)

    def _to_client(self, data: bytes) -> None:
        text = self._recent + data
        raw_at, friendly_at = text.rfind(_RAW_BANNER), text.rfind(_FRIENDLY_BANNER)
        if raw_at != friendly_at:
            self._raw = raw_at > friendly_at
        self._recent = text[-256:]
        if self._client:
            try:
                self._client.sendall(data)
            except OSError:
                self._hang_up()

    def _from_client(self) -> None:
        assert self._client is not None
        data = b""
        with suppress(OSError):
            data = self._client.recv(4096)
        if not data:
            self._hang_up()
        first, *after_interrupts = data.split(_CTRL_C)
        self._to_process(first)
        for part in after_interrupts:
            self._interrupt()
            self._to_process(part)

    def _to_process(self, data: bytes) -> None:
        with suppress(BrokenPipeError):
            os.write(self._input, data)

    def _interrupt(self) -> None:
        """At a prompt Ctrl-C is a key like any other. Running code must be sent a signal."""
        self._wait_for_prompt(_QUIET_S, settle=True)
        if self._at_prompt():
            self._to_process(_CTRL_C)
        else:
            self._process.send_signal(signal.SIGINT)
            self._wait_for_prompt(1.0, settle=False)

    def _wait_for_prompt(self, limit_s: float, settle: bool) -> None:
        end_s = time.monotonic() + limit_s
        while (settle or not self._at_prompt()) and (left_s := end_s - time.monotonic()) > 0:
            if select.select([self._output], [], [], left_s)[0]:
                self._from_process()

    def _at_prompt(self) -> bool:
        if self._raw:
            return self._recent.endswith((b"\x04>", _RAW_BANNER))
        return self._recent.rpartition(b"\n")[2].startswith((b">>> ", b"... "))

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
            self._client = None


@contextmanager
def unix_board(root: Path) -> Iterator[str]:
    """Boot the unix port with `root` as its file system, and give its pySerial URL."""
    root.mkdir(exist_ok=True)
    relay = _Relay(root)
    url = f"socket://127.0.0.1:{relay.server.getsockname()[1]}"
    thread = threading.Thread(target=relay.serve, daemon=True)
    thread.start()
    try:
        yield url
    finally:
        relay.closing.set()
        thread.join()
