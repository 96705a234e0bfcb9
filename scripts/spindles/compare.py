#!/usr/bin/env python3
"""What people do with ten hard drives, timed on modelled ones. Prints one JSON object.

Rates are in the drives' time. The model has no write cache and no zones on the platter, and the
processor looks four times faster than it is. A whole run takes five minutes and 8 GiB of memory.
"""

import argparse
import json
import os
import random
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from spindles import Spindles, attempt, run

MIB = 1 << 20
NOISE = os.urandom(8 * MIB)
Figures = dict[str, float]


def write(path: Path, size: int, *, sync: bool = True) -> None:
    with path.open("wb", buffering=0) as f:
        for at in range(0, size, MIB):
            f.write(memoryview(NOISE)[at % (7 * MIB) :][: min(MIB, size - at)])
        if sync:
            os.fsync(f.fileno())


def read(path: Path) -> None:
    buffer = bytearray(MIB)
    with path.open("rb", buffering=0) as f:
        while f.readinto(buffer):
            pass


class Subject:
    """A mounted filesystem on ten of the drives. `what` is frfs's path, or btrfs-PROFILE."""

    def __init__(self, what: str, drives: Spindles, idle_s: float) -> None:
        self.what, self.drives, self.btrfs = what, drives, what.startswith("btrfs-")
        self.idle_s = idle_s
        self.mnt, self.config = drives.root / "mnt", drives.root / "pool.toml"
        self.mnt.mkdir()
        if self.btrfs:
            profile = what.removeprefix("btrfs-")
            run("mkfs.btrfs", "-q", "-K", "-d", profile, "-m", "raid1c3", *drives.devices[:10])
        else:
            self.disks = [drives.ext4(i) for i in range(10)]
            paths = json.dumps([f"{d}/frfs" for d in self.disks])
            self.config.write_text(
                f'code = "petersen"\nauto_repair = false\ndisk_timeout = "120s"\ndisks = {paths}\n'
            )
            run(what, "init", self.config)
        self.mount()

    def mount(self) -> None:
        if self.btrfs:
            run("mount", "-o", "noatime", self.drives.devices[1], self.mnt)
        else:
            run(self.what, "mount", self.config, self.mnt)

    def unmount(self) -> None:
        run(*(["umount"] if self.btrfs else [self.what, "unmount"]), self.mnt)

    def close(self) -> None:
        attempt(*(["umount", "-l"] if self.btrfs else [self.what, "unmount"]), self.mnt)

    def commit(self) -> None:
        run("sync", self.mnt)
        run("sync", "-f", self.mnt)

    def cold(self) -> None:
        """Remounts, and then lists the tree, so that data is cold and names are not."""
        self.unmount()
        self.mount()
        run("find", self.mnt, "-size", "+0")

    def timed(self, work: Callable[[], object]) -> float:
        start = self.drives.clock()
        work()
        return self.drives.clock() - start

    def rebuild(self) -> None:
        if self.btrfs:
            run(
                "btrfs",
                "replace",
                "start",
                "-B",
                "-f",
                "-K",
                "-r",
                1,
                self.drives.devices[10],
                self.mnt,
            )
        else:
            run(self.what, "repair", self.mnt)

    def rates(self, name: str, paths: list[Path], size: int, jobs: int) -> Figures:
        with ThreadPoolExecutor(jobs) as pool:
            unsynced = partial(write, size=size, sync=False)
            writing = self.timed(lambda: list(pool.map(unsynced, paths))) + self.timed(self.commit)
            self.cold()
            reading = self.timed(lambda: list(pool.map(read, paths)))
        return {
            f"{name}_write_MBs": len(paths) * size / 1e6 / writing,
            f"{name}_read_MBs": len(paths) * size / 1e6 / reading,
        }

    def latencies_ms(self, going: Callable[[], bool]) -> list[float]:
        """Of random 4 KiB reads of the large file, one at a time. Sorted."""
        fd, found = os.open(self.mnt / "large", os.O_RDONLY), []
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
        while going():
            found.append(
                1e3 * self.timed(lambda: os.pread(fd, 4096, random.randrange(256 * 1024) * 4096))
            )
        os.close(fd)
        return sorted(found)


def large(s: Subject) -> Figures:
    return s.rates("large", [s.mnt / "large"], 1024 * MIB, 1)


def streams(s: Subject) -> Figures:
    return s.rates("streams", [s.mnt / f"stream{i}" for i in range(8)], 64 * MIB, 8)


def photos(s: Subject) -> Figures:
    return s.rates("photos", [s.mnt / f"photo{i}" for i in range(50)], 6 * MIB, 1)


def small(s: Subject) -> Figures:
    (s.mnt / "small").mkdir()
    return s.rates("small", [s.mnt / "small" / str(i) for i in range(2000)], 20_000, 1)


def thumbnails(s: Subject) -> Figures:
    """Files of 1 MiB, read in no order by eight readers."""
    paths = [s.mnt / f"thumb{i}" for i in range(200)]
    for path in paths:
        write(path, MIB, sync=False)
    s.cold()
    random.shuffle(paths)
    with ThreadPoolExecutor(8) as pool:
        return {"thumbnails_per_s": len(paths) / s.timed(lambda: list(pool.map(read, paths)))}


def torrent(s: Subject) -> Figures:
    """Four files arrive together, in pieces of 64 KiB in no order; later one is played."""
    files = [os.open(s.mnt / f"torrent{i}", os.O_CREAT | os.O_WRONLY) for i in range(4)]
    pieces = [(fd, at) for fd in files for at in range(0, 64 * MIB, 65536)]
    random.Random(1).shuffle(pieces)
    for fd in files:
        os.posix_fallocate(fd, 0, 64 * MIB)
    for fd, at in pieces:
        os.pwrite(fd, NOISE[:65536], at)
    for fd in files:
        os.fsync(fd)
        os.close(fd)
    time.sleep(s.idle_s)
    s.cold()
    return {"torrent_read_MBs": 64 * MIB / 1e6 / s.timed(lambda: read(s.mnt / "torrent0"))}


def fsyncs(s: Subject) -> Figures:
    fd = os.open(s.mnt / "log", os.O_CREAT | os.O_WRONLY)
    start = s.drives.clock()
    for _ in range(30):
        os.write(fd, NOISE[:4096])
        os.fsync(fd)
    taken = s.drives.clock() - start
    os.close(fd)
    return {"fsyncs_per_s": 30 / taken}


def seeks(s: Subject) -> Figures:
    s.cold()
    end = s.drives.clock() + 1.5
    with ThreadPoolExecutor(16) as pool:
        done = sum(
            map(len, pool.map(lambda _: s.latencies_ms(lambda: s.drives.clock() < end), range(16)))
        )
    return {"random_reads_x16_per_s": done / 1.5}


def limping(s: Subject) -> Figures:
    """One drive still answers, but 20 times slower."""
    s.cold()
    s.drives.slow(3, 20)
    taken = sum(s.timed(partial(read, s.mnt / f"stream{i}")) for i in range(2))
    s.drives.slow(3, 1)
    return {"limping_read_MBs": 128 * MIB / 1e6 / taken}


def scrub(s: Subject) -> Figures:
    s.cold()
    before = s.drives.read_bytes()
    taken = s.timed(
        lambda: run(*(["btrfs", "scrub", "start", "-B"] if s.btrfs else [s.what, "scrub"]), s.mnt)
    )
    done = s.drives.read_bytes() - before
    return {"scrub_s": taken, "scrub_MBs_per_drive": done / 1e7 / taken}


def rebuild(s: Subject, *, busy: bool = False) -> Figures:
    if not s.btrfs:
        s.unmount()
        run("rm", "-rf", s.disks[0] / "frfs")
        s.mount()
    s.cold()
    target = 10 if s.btrfs else 0
    written_before = s.drives.stats()[target]["written_bytes"]
    read_before, start = s.drives.read_bytes(), s.drives.clock()
    with ThreadPoolExecutor(1) as pool:
        rebuilding = pool.submit(s.rebuild)
        waits = s.latencies_ms(lambda: not rebuilding.done()) if busy else []
        rebuilding.result()
    taken = s.drives.clock() - start
    written = s.drives.stats()[target]["written_bytes"] - written_before
    if busy:
        return {
            "busy_rebuild_MBs": written / 1e6 / taken,
            "busy_read_p50_ms": waits[len(waits) // 2],
            "busy_read_p99_ms": waits[len(waits) * 99 // 100],
        }
    fetched = s.drives.read_bytes() - read_before
    return {
        "rebuild_s": taken,
        "rebuild_MBs": written / 1e6 / taken,
        "rebuild_read_per_byte": fetched / written,
    }


def busy_rebuild(s: Subject) -> Figures:
    return rebuild(s, busy=True)


def plain() -> Figures:
    """What the drives can do with no redundancy."""
    with Spindles(11) as drives:
        at = [drives.ext4(i) for i in range(11)]

        def rate(command: str, jobs: int) -> float:
            start = drives.clock()
            with ThreadPoolExecutor(jobs) as pool:
                list(
                    pool.map(lambda path: run("sh", "-c", command.format(path, at[10])), at[:jobs])
                )
            return round(jobs * 256 * MIB / 1e6 / (drives.clock() - start), 2)

        source, durably = "dd if={0}/f bs=8M iflag=direct", "bs=8M oflag=direct conv=fsync"
        return {
            "write_MBs": rate("dd if=/dev/zero of={0}/f count=32 " + durably, 10),
            "read_MBs": rate(source + " of=/dev/null", 10),
            "copy_MBs": rate(source + " | dd of={1}/f iflag=fullblock " + durably, 1),
        }


def spread(frfs: str) -> Figures:
    """A dead drive of eleven is rebuilt into the free space of the others."""
    with Spindles(11, gib=2) as drives:
        at, mnt, config = (
            [drives.ext4(i) for i in range(11)],
            drives.root / "mnt",
            drives.root / "pool.toml",
        )
        mnt.mkdir()
        for i in range(11):
            drives.slow(i, 0)
        run(
            frfs,
            "init",
            config,
            "--spread",
            "--code",
            "petersen",
            "--disks",
            *[path / "frfs" for path in at],
        )
        run(frfs, "mount", config, mnt)
        try:
            write(mnt / "large", 3072 * MIB)
            run(frfs, "unmount", mnt)
        finally:
            attempt("umount", "-l", mnt)
        run("umount", at[0])
        for i in range(11):
            drives.slow(i, 1)
        before, start = drives.read_bytes(), drives.clock()
        report = json.loads(run(frfs, "repair", config, "--json"))
        taken, fetched = drives.clock() - start, drives.read_bytes() - before
        return {
            "spread_rebuild_MBs": round(report["bytes_written"] / 1e6 / taken, 2),
            "decoded": report["bytes_decoded"],
            "spread_read_per_byte": round(fetched / report["bytes_written"], 2),
        }


Workload = Callable[[Subject], Figures]
# In the order of a run, each with the workloads whose files it needs.
WORKLOADS: dict[Workload, list[Workload]] = {
    large: [],
    streams: [],
    photos: [],
    small: [],
    thumbnails: [],
    torrent: [],
    fsyncs: [],
    seeks: [large],
    limping: [large, streams],
    scrub: [large],
    rebuild: [large],
    busy_rebuild: [large],
}
NAMES = [workload.__name__ for workload in WORKLOADS] + ["spread"]


def measure(what: str, names: list[str], idle_s: float) -> Figures:
    """Runs the named workloads, or all if there are no names."""
    wanted = {w for w in WORKLOADS if w.__name__ in names or not names}
    wanted |= {needed for workload in wanted for needed in WORKLOADS[workload]}
    # There is one drive for btrfs to rebuild onto.
    if what.startswith("btrfs-") and busy_rebuild in wanted:
        wanted.discard(rebuild)
    figures: Figures = {}
    with Spindles(11) as drives:
        subject = Subject(what, drives, idle_s)
        try:
            for workload in (w for w in WORKLOADS if w in wanted):
                found = {name: round(value, 2) for name, value in workload(subject).items()}
                print(found, file=sys.stderr, flush=True)
                figures |= found
        finally:
            subject.close()
    return figures


def workload_name(name: str) -> str:
    if name not in NAMES:
        raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(NAMES)}")
    return name


def add_workload_options(parser: argparse.ArgumentParser, idle_s: float) -> None:
    parser.add_argument(
        "workloads", nargs="*", type=workload_name, help=f"some of: {' '.join(NAMES)}"
    )
    parser.add_argument(
        "--idle",
        type=float,
        metavar="SECONDS",
        default=os.environ.get("IDLE_S", idle_s),
        help=f"the real time that a torrent rests before it is played: IDLE_S, or {idle_s}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "subject", help="the path of frfs, plain, btrfs-raid10, btrfs-raid1c3 or btrfs-raid6"
    )
    add_workload_options(parser, idle_s=0)
    args = parser.parse_args()
    if args.subject == "plain":
        figures = plain()
    elif "spread" not in args.workloads:
        figures = measure(args.subject, args.workloads, args.idle)
    elif args.workloads == ["spread"] and not args.subject.startswith("btrfs-"):
        figures = spread(args.subject)
    else:
        parser.error("spread runs by itself, and only on frfs")
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
