"""Whole commands on small pictures, beside another release.

    python benchmarks/commands.py LENA PATH/TO/trnnm

Compile the bytecode of both installations first. Exits with 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from common import timed, verdict

OURS = [sys.executable, "-m", "trnnm_cli", "inpaint", "-q"]
Command = list[str | Path]


def race(commands: dict[str, Command], folder: Path, laps: int) -> dict[str, float]:
    """Each one's best time. They take turns, so that a busy spell of the machine slows them all."""
    best = dict.fromkeys(commands, float("inf"))
    for name in [*commands] * laps:
        run = partial(subprocess.run, commands[name], cwd=folder, check=True, capture_output=True)
        best[name] = min(best[name], timed(run)[1])
    print(*(f"  {name}: {seconds:.2f} s" for name, seconds in best.items()), sep="\n", flush=True)
    return best


def pictures(lena: Path, release: Path, folder: Path) -> Iterator[bool]:
    for name, options, least in (
        ("one row", ["--mask", "rows:100"], 1.5),
        ("the paper's experiment", ["--mask", "stripes", "--d", "4"], 2),
    ):
        commands: dict[str, Command] = {
            "release": [release, "inpaint", lena, *options, "-o", "release.png"],
            "ours": [*OURS, lena, *options, "-o", "ours.png"],
        }
        seconds = race(commands, folder, 7)
        yield verdict(f"{name}, times as fast", seconds["release"] / seconds["ours"], least=least)
    theirs, ours = (json.loads((folder / f"{name}.png.report.json").read_text())["rse"] for name in commands)
    yield verdict("its RSE over the release's", ours / theirs, most=1.01)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("lena", "release"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = [*pictures(arguments.lena, arguments.release, Path(folder))]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
