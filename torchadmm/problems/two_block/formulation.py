"""The problem that the iterations see, and the way back to the one that the user stated."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.two_block.centring import can_centre, centred
from torchadmm.problems.two_block.lifting import lift
from torchadmm.problems.two_block.side import Side
from torchadmm.problems.two_block.weights import equilibrate

Pair = tuple[Side, Side]  # in the order of their steps


@dataclass(frozen=True)
class Formulation:
    stated: Pair
    z_first: bool
    lifted: Pair  # and equilibrated
    right: Tensor  # c, with zeros for the rows that lifting added
    sides: Pair  # the lifted ones, about the centres
    c: Tensor  # less the centres' images
    equilibrated: bool = False
    centres: tuple[Tensor | None, Tensor | None] = (None, None)
    reach: float = 0.0  # a distance that matters, which stands for the size of variables that centring has made small

    @classmethod
    def as_stated(cls, x: Side, z: Side, c: Tensor, z_first: bool) -> "Formulation":
        pair = (z, x) if z_first else (x, z)
        return cls(pair, z_first, pair, c, pair, c)

    @classmethod
    def improved(cls, x: Side, z: Side, c: Tensor) -> "Formulation":
        """Ordered so that the later step is the simpler, then lifted and equilibrated."""
        plain = cls.as_stated(x, z, c, z_first=(x.pointwise, x.proximable) > (z.pointwise, z.proximable))
        earlier, later = lift(*plain.stated) or plain.stated
        if (rows := equilibrate(earlier, later)).ndim:
            earlier, later = replace(earlier, rows=rows), replace(later, rows=rows)
        c = torch.nn.functional.pad(c, (0, earlier.linear.shape.numel() - len(c)))
        return replace(plain, lifted=(earlier, later), right=c, sides=(earlier, later), c=c, equilibrated=True)

    def recentred(self, earlier: Tensor, later: Tensor, reach: float) -> "Formulation":
        """About the present values of the sides' variables."""
        points, c, sides, centres = self.uncentred(earlier, later), self.right, [], []
        for side, point in zip(self.lifted, points, strict=True):
            centres.append(point if can_centre(side) else None)
            sides.append(centred(side, point) if can_centre(side) else side)
            c = c - side.linear.apply(point) if can_centre(side) else c
        return replace(self, sides=(sides[0], sides[1]), c=c, centres=(centres[0], centres[1]), reach=reach)

    def uncentred(self, earlier: Tensor, later: Tensor) -> list[Tensor]:
        return [x if centre is None else centre + x for x, centre in zip((earlier, later), self.centres, strict=True)]

    def variables(self, earlier: Tensor, later: Tensor) -> list[Tensor]:
        """Those of the stated sides. A lifted one is given as its copy, which meets its penalty's constraints."""
        points = self.uncentred(earlier, later)
        if self.has_copy:
            points = list(points[1].split([side.origin.numel() for side in self.stated[::-1]]))[::-1]
        if self.reach:  # adding a centre back may round past a bound
            penalties = (side.term.penalty for side in self.stated)
            points = [p.clip(x) if isinstance(p, Regulariser) else x for p, x in zip(penalties, points, strict=True)]
        return points

    def in_users_order(self, earlier: Tensor, later: Tensor) -> list[Tensor]:
        """The user's x and z, in their shapes."""
        points = zip(self.stated, self.variables(earlier, later), strict=True)
        return [x.reshape(side.origin.shape).clone() for side, x in points][:: -1 if self.z_first else 1]

    @cached_property
    def judges(self) -> Pair:
        """The sides that measure the errors. They are equilibrated even where the steps must be taken as stated."""
        earlier, later = self.sides
        if self.equilibrated or not (rows := equilibrate(earlier, later)).ndim:
            return self.sides
        return replace(earlier, rows=rows), replace(later, rows=rows)

    @property
    def has_copy(self) -> bool:
        return len(self.c) > self.stated[0].linear.shape.numel()

    @property
    def reweighs(self) -> bool:
        """Whether both steps are as quick when each constraint has a weight of its own."""
        earlier, later = self.lifted
        return later.pointwise and (earlier.inner.factorises or earlier.pointwise)
