"""A rank's rows, standardised by the pooled statistics. Nothing here depends on the penalty."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from torchadmm.devices import HOST, algebra_device, moved
from torchadmm.linalg.dense import DenseMatrix
from torchadmm.linalg.matrix import Matrix
from torchadmm.problems.linear.cost import Costs
from torchadmm.problems.linear.shard import Shard
from torchadmm.problems.linear.statistics import Standardised, column_sums, moments, standardise
from torchadmm.problems.linear.strata import by_strata, varying
from torchadmm.problems.planning.planner import Planner
from torchadmm.terms.cox import Cox
from torchadmm.terms.losses import Hinged, Huber, Loss
from torchadmm.transport.communicator import Communicator

_FLOAT32 = 1e-7
_ULPS = 4e-16  # two units in the last place: the error of a column that was computed from a few others
_COLLINEAR = 10.0  # mean ÷ deviation; uncentred columns beyond it are too alike for float32 to tell apart
_MOST_HIDDEN = 1e9  # times what a Hessian sees of a column; beyond it, all others would seem to be rounding too
_RANGE = 1e9  # of the columns' deviations, within which squares and small slopes stay normal numbers in float32


@dataclass(frozen=True)
class Rows:
    """This rank's data, in the user's units."""

    matrix: Matrix
    targets: Tensor  # outputs × rows, coded as the loss expects
    weights: Tensor | None = None
    offset: Tensor | None = None

    def all_weights(self) -> Tensor:
        """`weights`, or ones if there are none."""
        if self.weights is not None:
            return self.weights
        return self.targets.new_ones(self.matrix.shape[0], dtype=torch.float64)


@dataclass(frozen=True)
class Data:
    """The solver's coordinates. Its vector is an outputs × (features + 1) matrix, flattened, with intercepts last.

    A coefficient there is w·deviation ÷ unit, and the objective is the user's ÷ unit^degree. The shards are on the
    rows' device, and all else on the algebra's.
    """

    shards: list[Shard]
    loss: Loss
    fit_intercept: bool
    mean: Tensor
    deviation: Tensor  # 0 for a constant column
    shift: float  # subtracted from the targets
    unit: float
    null_intercept: Tensor
    curvature: float  # of the objective in an intercept, at most
    costs: Costs
    noise: float  # the relative rounding of products in float32, or 0 if they should be in float64 from the start

    @classmethod
    def prepare(
        cls, rows: Rows, loss: Loss, *, fit_intercept: bool, shards: int, planner: Planner, comm: Communicator
    ) -> "Data":
        """Collective."""
        count, pieces = rows.matrix.shape[0], shards if loss.separable else 1
        centre = fit_intercept or isinstance(loss, Cox)  # which no shift of the scores changes
        cuts = [slice(*pair) for pair in pairwise(count * k // pieces for k in range(pieces + 1))]
        matrices = [rows.matrix] if pieces == 1 else [rows.matrix.rows(cut) for cut in cuts]
        all_weights = rows.all_weights()
        matrices = [matrix.for_outputs(len(rows.targets)) for matrix in matrices] if len(rows.targets) > 1 else matrices
        weights = [all_weights[cut] for cut in cuts]
        targets, offset = rows.targets, rows.offset
        if offset is not None and loss.degree is not None:
            targets, offset = targets - offset, None

        columns = [DenseMatrix(targets.T[cut]) for cut in cuts]
        home = algebra_device(comm.device, len(targets) * (rows.matrix.shape[1] + 1))
        y_sums, x_sums, shares, zeros, mean_offset, *varies = moved(
            [
                column_sums(columns, weights),
                column_sums(matrices, weights),
                torch.stack([w.sum() for w in weights]),
                torch.stack([len(w) - w.count_nonzero() for w in weights]),
                all_weights.new_zeros(()) if offset is None else offset @ all_weights,
                *([varying(rows.matrix, loss.seen, all_weights)] if isinstance(loss, Cox) else []),
            ],
            home,
        )
        weight, kinds = sum(shares.tolist()), [rows.matrix.sparse, count > 0 and rows.matrix.dtype == torch.float64]
        sizes = shares.new_tensor([float(mean_offset), count, rows.matrix.entries, *kinds, comm.device != HOST])
        rates = planner.report(comm, rows.matrix.entries, rows.matrix.shape[1], len(targets))
        y_sums, x_sums, sizes, rates, *varies = comm.sum(
            moments(columns, y_sums, weight), moments(matrices, x_sums, weight), sizes, rates, *varies
        )
        offset_sum, all_rows, entries, sparse, double, on_device = sizes.tolist()
        if on_device < comm.size:  # a host and a device would not add in the same order
            y_sums, x_sums, *varies = moved([y_sums, x_sums, *varies], HOST)
        y = standardise("y", columns, weights, y_sums, centre, comm)
        x = standardise("X", matrices, weights, x_sums, centre, comm, *varies)
        plan, today = planner.settle(comm, rates)

        shift, unit = 0.0, 1.0
        if loss.degree is not None:
            shift, unit = float(y.mean), float(y.deviation) or 1.0
            targets, loss = (targets - shift) / unit, loss.in_units(unit)
            if y.deviation and not y.inverse:  # patched: `shift` is rounded, and the certificate needs a mean of zero
                targets = torch.cat([design.patch for design in y.designs()], dim=1)
        start = loss.constant_score(y.mean) - offset_sum / y.weight if fit_intercept else torch.zeros_like(y.mean)
        parts = []
        for design, w, cut, share, zero in zip(
            x.designs(), weights, cuts, shares.tolist(), zeros.tolist(), strict=True
        ):
            own = targets[:, cut], w / y.weight, None if offset is None else offset[cut]
            parts.append(Shard(design, loss, *own, share / y.weight, w == 0 if zero else None))
        if isinstance(loss, Cox):
            parts = by_strata(parts[0], replace(loss, typical=1 / all_rows), shards)
        costs = Costs(
            rows=int(all_rows),
            features=len(x.mean),
            outputs=len(targets),
            entries=int(entries),
            sparse=sparse > 0,
            float32=double == 0,
            collinear=not centre and x.off_centre > _COLLINEAR,
            ranks=comm.size,
            workers=comm.size * shards,
            quadratic=loss.quadratic,
            hinged=isinstance(loss, Hinged),
            huber=isinstance(loss, Huber),
            separable=loss.separable,
            on_device=on_device > 0,
            plan=plan,
            measured=today,
        )
        curvature, noise = loss.mean_curvature(y.mean), _noise(x, costs)
        return cls(parts, loss, fit_intercept, x.mean, x.deviation, shift, unit, start, curvature, costs, noise)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.null_intercept), len(self.mean) + 1

    @property
    def rows_device(self) -> torch.device:
        return self.shards[0].weights.device

    @cached_property
    def scale(self) -> Tensor:
        """What each of the user's coefficients is multiplied by."""
        return torch.where(self.deviation > 0, self.deviation, 1.0) / self.unit

    @property
    def objective_unit(self) -> float:
        return self.unit * self.unit if self.loss.degree == 2 else self.unit

    def spread(self, per_feature: Tensor, intercept: float = 0.0) -> Tensor:
        """A value for each feature, as a value for each coordinate."""
        return torch.nn.functional.pad(per_feature, (0, 1), value=intercept).repeat(self.shape[0])

    def features_among(self, coordinates: Tensor) -> int:
        """How many of these coordinates are not intercepts."""
        return int(((coordinates + 1) % self.shape[1]).count_nonzero())

    def resolution(self, coordinates: Tensor, hessian: Tensor | None = None) -> Tensor:
        """How much of each standardised column is rounding: that of products with so many, and that of its values.

        Given their Hessian, it is a share of the part that this sees, which in a Cox model lies within the risk sets.
        """
        off_centre = (self.mean / self.deviation).abs_().nan_to_num_(0.0, 0.0)
        shares = _ULPS * (4 * len(coordinates) ** 0.5 + self.spread(off_centre)[coordinates])
        if hessian is None or self.loss.separable:
            return shares
        return shares * (self.curvature / hessian.diagonal()).sqrt().clamp_(1.0, _MOST_HIDDEN)

    def to_solver(self, model: Tensor) -> Tensor:
        """From the user's [coefficients, intercept], one row for each output."""
        model = model.to(self.mean.device)
        intercept = (model[:, -1] + model[:, :-1] @ self.mean - self.shift) / self.unit
        return torch.cat([model[:, :-1] * self.scale, intercept[:, None] * self.fit_intercept], dim=1).reshape(-1)

    def to_user(self, z: Tensor) -> Tensor:
        matrix = z.view(self.shape)
        coefficients = matrix[:, :-1] / self.scale
        intercept = matrix[:, -1] * self.unit + self.shift - coefficients @ self.mean * self.fit_intercept
        if len(intercept) > 1:  # adding a constant to every class changes nothing
            intercept = intercept - intercept.mean()
        return torch.cat([coefficients, intercept[:, None]], dim=1)


def _noise(x: Standardised, costs: Costs) -> float:
    inverse = x.inverse
    if not costs.prefers_float32 or ((inverse > _RANGE) | ((inverse > 0) & (inverse < 1 / _RANGE))).any():
        return 0.0
    return _FLOAT32 * (1 + x.off_centre)  # implicit centring cancels
