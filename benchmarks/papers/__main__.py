"""Reproduce the papers' experiments. Exits with status 1 if a claim that should hold does not."""

import argparse
import sys
import time
from importlib import import_module
from pathlib import Path

from benchmarks.papers import EXPERIMENTS
from benchmarks.papers.claims import Claim, Settings, table


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="folder of real data sets (default: generated data)")
    parser.add_argument("--full", action="store_true", help="run every size in the papers")
    parser.add_argument(
        "--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS, metavar="NAME", help="any of: %(choices)s"
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("build/papers"),
        metavar="DIR",
        help="folder for figures (default: %(default)s)",
    )
    options = parser.parse_args(arguments)
    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out: {error}")
    settings = Settings(data=options.data, full=options.full, out=options.out)

    claims: list[Claim] = []
    for name in options.only:
        start = time.perf_counter()
        found = import_module(f"benchmarks.papers.{name}").run(settings)
        print(f"## {name} ({time.perf_counter() - start:.0f} s)\n\n{table(found)}\n", flush=True)
        claims += found

    held, failed = sum(claim.holds for claim in claims), sum(claim.failed for claim in claims)
    print(f"Hold: {held}. Known disagreements: {len(claims) - held - failed}. Fail: {failed}. Figures: {options.out}")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
