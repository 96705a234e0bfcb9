"""Loop devices that take the time of separate hard drives.

Needs root, gcc, pkg-config and libfuse3-dev.
"""

import signal
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Self

FIELDS = ["requests", "seeks", "read_bytes", "written_bytes", "flushes", "busy_us"]


def run(*command: object) -> str:
    """Returns what a command prints. If the command fails, the error has its complaint."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"`{' '.join(words)}` exited with {done.returncode}: {done.stderr}")
    return done.stdout.strip()


def attempt(*command: object) -> None:
    """Runs a command that cleans up, and may find nothing to do."""
    subprocess.run([str(word) for word in command], capture_output=True, check=False)


class Spindles:
    """Modelled drives, as the loop devices in `devices`.

    The drives' time passes `slowdown` times more slowly than real time, so measure with `clock`.
    """

    def __init__(self, count: int, gib: int = 32, slowdown: float = 4) -> None:
        self.count, self.gib, self.slowdown = count, gib, slowdown
        self.devices: list[str] = []

    def __enter__(self) -> Self:
        # So that `timeout` and `kill` leave no mount behind, as Ctrl-C does not.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with ExitStack() as undo:
            self.root = Path(tempfile.mkdtemp(prefix="spindles-"))
            undo.callback(attempt, "rm", "-rf", "--one-file-system", self.root)
            self.served = self.root / "served"
            self._serve(undo)
            for drive in range(self.count):
                image = self.served / f"drive{drive}"
                device = run("losetup", "-f", "--show", "--direct-io=on", image)
                undo.callback(attempt, "losetup", "-d", device)
                Path("/sys/block", Path(device).name, "queue/rotational").write_text("1")
                self.devices.append(device)
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def _serve(self, undo: ExitStack) -> None:
        source, program = Path(__file__).with_name("spindles.c"), self.root / "spindles"
        flags = run("pkg-config", "--cflags", "--libs", "fuse3").split()
        run("gcc", "-O2", source, *flags, "-lm", "-lpthread", "-o", program)
        store = self.root / "store"
        run("mount", "--mkdir", "-t", "tmpfs", "-o", "size=14g", "none", store)
        undo.callback(attempt, "umount", "-l", store)
        self.served.mkdir()
        shape = map(str, [self.count, self.gib, self.slowdown])
        server = subprocess.Popen([program, self.served, store, *shape])
        undo.callback(self._stop, server)
        while not self.served.is_mount():
            if server.poll() is not None:
                raise RuntimeError("the drives did not start")
            time.sleep(0.02)

    def _stop(self, server: subprocess.Popen[bytes]) -> None:
        attempt("umount", "-l", self.served)
        try:
            server.wait(20)
        except subprocess.TimeoutExpired:
            server.kill()

    def clock(self) -> float:
        return time.monotonic() / self.slowdown

    def stats(self) -> list[dict[str, int]]:
        lines = (self.served / "stats").read_text().splitlines()
        return [dict(zip(FIELDS, map(int, line.split()), strict=True)) for line in lines]

    def read_bytes(self) -> int:
        """What all drives have read so far."""
        return sum(drive["read_bytes"] for drive in self.stats())

    def slow(self, drive: int, factor: float) -> None:
        """Makes a drive take `factor` times its usual time. With 0, the drive takes no time."""
        with (self.served / "stats").open("r+b", buffering=0) as stats:
            stats.write(f"{drive} {factor}".encode())

    def ext4(self, drive: int) -> Path:
        """Makes a filesystem on a drive, and returns where it is mounted until the drives stop."""
        device, at = self.devices[drive], self.root / f"d{drive}"
        self.slow(drive, 0)
        options = "lazy_itable_init=0,lazy_journal_init=1"
        run("mkfs.ext4", "-q", "-F", "-T", "largefile", "-E", options, device)
        run("mount", "--mkdir", "-o", "noatime", device, at)
        self._undo.callback(attempt, "umount", "-l", at)
        self.slow(drive, 1)
        return at
