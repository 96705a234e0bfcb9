#!/usr/bin/env python3
"""Times frfs, plain drives and btrfs raid10 on modelled drives, and prints frfs's ratios.

Only ratios within one run mean much. A whole run takes about a quarter of an hour.
"""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

from compare import Figures, add_workload_options, measure, plain, spread


class Ratio(NamedTuple):
    """A figure of frfs, divided by the figure `base` of `other`."""

    title: str
    figure: str
    other: str
    base: str
    target: float
    at_most: bool = False


# frfs stores three bytes for each that it is given, so its writes are held to a third of plain.
THIRD = "a third of plain"


def to_raid10(title: str, figure: str, target: float, *, at_most: bool = False) -> Ratio:
    return Ratio(title, figure, "raid10", figure, target, at_most)


RATIOS = [
    Ratio("rebuild onto one drive", "rebuild_MBs", "plain", "copy_MBs", 0.9),
    Ratio("rebuild into free space", "spread_rebuild_MBs", "plain", "copy_MBs", 2.5),
    to_raid10("rebuild while a program reads", "busy_rebuild_MBs", 1.0),
    to_raid10("p99 of those reads", "busy_read_p99_ms", 1.25, at_most=True),
    Ratio("large write", "large_write_MBs", THIRD, "write_MBs", 0.8),
    Ratio("eight writers", "streams_write_MBs", THIRD, "write_MBs", 0.65),
    Ratio("6 MiB photos written", "photos_write_MBs", THIRD, "write_MBs", 0.65),
    Ratio("large read", "large_read_MBs", "plain", "read_MBs", 0.5),
    to_raid10("eight readers", "streams_read_MBs", 0.7),
    to_raid10("photos read", "photos_read_MBs", 1.0),
    to_raid10("small files read in order", "small_read_MBs", 1.5),
    to_raid10("1 MiB files in no order", "thumbnails_per_s", 0.9),
    to_raid10("a torrent played after a rest", "torrent_read_MBs", 0.5),
    to_raid10("sixteen random readers", "random_reads_x16_per_s", 0.9),
    Ratio("reading with one slow drive", "limping_read_MBs", "frfs", "large_read_MBs", 0.3),
    to_raid10("fsyncs", "fsyncs_per_s", 0.9),
    to_raid10("scrub, for each drive", "scrub_MBs_per_drive", 1.1),
]


def table(runs: dict[str, Figures]) -> str:
    """The ratios for which `runs` has both figures, in Markdown."""
    runs = runs | {THIRD: {name: rate / 3 for name, rate in runs["plain"].items()}}
    lines = [
        "| workload, on modelled drives | frfs | compared with | ratio | target | met |",
        "|---|--:|---|--:|--:|---|",
    ]
    for row in RATIOS:
        ours, theirs = runs["frfs"].get(row.figure), runs[row.other].get(row.base)
        if ours is None or not theirs:
            continue
        ratio = ours / theirs
        met = ratio <= row.target if row.at_most else ratio >= row.target
        lines.append(
            f"| {row.title} | {ours:.1f} | {row.other}, {theirs:.1f} | {ratio:.2f} "
            f"| {'at most ' if row.at_most else ''}{row.target} | {'yes' if met else 'no'} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frfs", help="the path of the frfs program")
    add_workload_options(parser, idle_s=30)
    parser.add_argument("--save", type=Path, metavar="FILE", help="write all figures, as JSON")
    args = parser.parse_args()
    shared = [name for name in args.workloads if name != "spread"]
    runs: dict[str, Figures] = {"frfs": {}, "raid10": {}}
    if shared or not args.workloads:
        runs["frfs"] = measure(args.frfs, shared, args.idle)
        runs["raid10"] = measure("btrfs-raid10", shared, args.idle)
    runs["plain"] = plain()
    if "spread" in args.workloads or not args.workloads:
        runs["frfs"] |= spread(args.frfs)
    print(table(runs))
    if args.save:
        args.save.write_text(json.dumps(runs, indent=2) + "\n")


if __name__ == "__main__":
    main()
