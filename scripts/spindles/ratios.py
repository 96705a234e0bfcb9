#!/usr/bin/env python3
"""Times frfs, plain drives and btrfs raid10 on modelled drives, and prints frfs's ratios.

Only ratios within one run mean much. A whole run takes about eight minutes.
"""

import argparse
import json
from pathlib import Path
from statistics import median
from typing import NamedTuple

from compare import Figures, add_workload_options, measure, plain, spread

Run = dict[str, Figures]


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


def pair(row: Ratio, run: Run) -> tuple[float, float] | None:
    """frfs's figure and the other, if the run has both."""
    run = run | {THIRD: {name: rate / 3 for name, rate in run["plain"].items()}}
    ours, theirs = run["frfs"].get(row.figure), run[row.other].get(row.base)
    return (ours, theirs) if ours is not None and theirs else None


def table(runs: list[Run]) -> str:
    """The medians of the figures and of their ratios, in Markdown."""
    lines = [
        "| workload, on modelled drives | frfs | compared with | ratio | range | target | met |",
        "|---|--:|---|--:|--:|--:|---|",
    ]
    for row in RATIOS:
        pairs = [found for run in runs if (found := pair(row, run))]
        if not pairs:
            continue
        ratios = [ours / theirs for ours, theirs in pairs]
        ours, theirs = (median(figures) for figures in zip(*pairs, strict=True))
        ratio = median(ratios)
        met = ratio <= row.target if row.at_most else ratio >= row.target
        lines.append(
            f"| {row.title} | {ours:.1f} | {row.other}, {theirs:.1f} | {ratio:.2f} "
            f"| {min(ratios):.2f} to {max(ratios):.2f} "
            f"| {'at most ' if row.at_most else ''}{row.target} | {'yes' if met else 'no'} |"
        )
    return "\n".join(lines)


def run_all(frfs: str, workloads: list[str], idle_s: float) -> Run:
    shared = [name for name in workloads if name != "spread"]
    run: Run = {"frfs": {}, "raid10": {}}
    if shared or not workloads:
        run["frfs"] = measure(frfs, shared, idle_s)
        run["raid10"] = measure("btrfs-raid10", shared, idle_s)
    run["plain"] = plain()
    if "spread" in workloads or not workloads:
        run["frfs"] |= spread(frfs)
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frfs", help="the path of the frfs program")
    add_workload_options(parser, idle_s=30)
    parser.add_argument("--save", type=Path, metavar="FILE", help="write all figures, as JSON")
    parser.add_argument("--runs", type=int, default=1, help="how many runs to take the median of")
    args = parser.parse_args()
    runs = [run_all(args.frfs, args.workloads, args.idle) for _ in range(args.runs)]
    print(table(runs))
    if args.save:
        args.save.write_text(json.dumps(runs, indent=2) + "\n")


if __name__ == "__main__":
    main()
