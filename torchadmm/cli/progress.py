"""The progress bars, and the lines of `--verbose` above them."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from torchadmm.cli.options import Given
from torchadmm.result import Iteration

_SHAPE = "{percentage:3.0f}%|{bar:10}| {elapsed} {desc}"


@contextmanager
def progress(given: Given, tol: float, shown: bool) -> Iterator[Callable[[Iteration], None] | None]:
    """A fit's callback. The bar fills with the digits of the gap that are won, or with the fits of a path."""
    alphas, digits, begun = given.get("alphas", 100), -math.log10(min(max(tol, 1e-16), 0.1)), 0
    fits = (given["cv"] + 1) * (alphas if isinstance(alphas, int) else len(alphas)) if "cv" in given else 1

    def show(row: Iteration) -> None:
        nonlocal begun
        begun += row.iteration == 1
        gap = row.gap_estimate if row.gap is None else row.gap
        won = -math.log10(max(gap, 1e-300)) / digits if gap is not None and math.isfinite(gap) else 0.0
        line = f"fit {begun}, {row}" if begun > 1 else str(row)
        bar.set_description_str(line.replace(" iteration", ""), refresh=row.iteration == begun == 1)
        if given.get("verbose"):
            bar.write(line, file=sys.stderr)
        bar.update(max(min(begun / fits if fits > 1 else won, 0.99) - bar.n, 0.0))

    drawn = shown and sys.stderr.isatty()
    with _bar(drawn) as bar:
        yield show if drawn or (shown and given.get("verbose")) else None


@contextmanager
def reading(shown: bool) -> Iterator[Callable[[float], None] | None]:
    """A reader's callback. The bar fills with the bytes of this rank's files."""
    drawn = shown and sys.stderr.isatty()
    with _bar(drawn, "reading") as bar:
        yield (lambda share: bar.update(max(share - bar.n, 0.0))) if drawn else None


def _bar(drawn: bool, words: str = "") -> tqdm:
    return tqdm(
        desc=words, total=1.0, bar_format=_SHAPE, leave=False, miniters=0, dynamic_ncols=True, disable=not drawn
    )
