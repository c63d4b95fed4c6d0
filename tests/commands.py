"""Running the command line in this process, and small data for it."""

import contextlib
import io
import json
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchadmm.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(word):
            raise AssertionError(f"{word} is not JSON")

        return json.loads(self.out, parse_constant=refuse)

    @property
    def complaints(self):
        return [line for line in self.err.splitlines() if not line.startswith("torchadmm: note:")]

    def refuses(self, cause):
        assert (self.code, self.out) == (2, ""), self.err
        assert len(self.complaints) == 1 and cause in self.complaints[0], self.err


def torchadmm(line, *more):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        code = main([*line.split(), *map(str, more)])
    return Outcome(code, out.getvalue(), err.getvalue())


def houses(rows=120):
    """A table whose `price` is linear in the other columns."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": rng.normal(size=rows), "age": rng.normal(size=rows)})
    table["town"] = rng.choice(["east", "north", "west"], rows)
    table["price"] = 3 * table.area - table.age + 2 * (table.town == "west") + rng.normal(size=rows)
    return table


def design(table):
    return pd.get_dummies(table[["area", "age", "town"]], prefix_sep="=", dtype=float)
