"""The progress bar."""

import math
import sys

from tqdm import tqdm

from torchadmm.result import Iteration


class Progress:
    """A fit's callback. The bar fills with the digits of the gap that are won, or with the fits of a path."""

    def __init__(self, tol: float, fits: int = 1) -> None:
        self._digits = -math.log10(min(max(tol, 1e-16), 0.1))
        self._fits, self._begun, self._gap = fits, 0, ""
        shape = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
        self._bar = tqdm(total=1.0, bar_format=shape, file=sys.stderr, leave=False, miniters=0, dynamic_ncols=True)

    def __call__(self, row: Iteration) -> None:
        self._begun += row.iteration == 1
        gap = row.gap_estimate if row.gap is None else row.gap
        done = self._begun / self._fits if self._fits > 1 else 0.0
        if gap is not None and math.isfinite(gap):
            self._gap = f", gap {gap:.1e}" + (" (estimate)" if row.gap is None else "")
            done = done or -math.log10(max(gap, 1e-300)) / self._digits
        which = f"fit {self._begun}, " if self._begun > 1 else ""
        detail = self._gap or f", residual {row.primal_residual:.1e}"
        self._bar.set_description_str(
            f"{which}iteration {row.iteration}{detail}", refresh=row.iteration == self._begun == 1
        )
        self._bar.update(max(min(done, 0.99) - self._bar.n, 0.0))

    def close(self) -> None:
        self._bar.close()
