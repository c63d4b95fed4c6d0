"""A linear model for the driver: iterate on a working set, survey all features, then grow the set or stop."""

import math
import time
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Generic

import torch
from torch import Tensor

from torchadmm.driver.checkpoint import Fingerprint
from torchadmm.driver.loop import Run, Turn
from torchadmm.errors import InputError
from torchadmm.linalg import reproducible
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear import working_set
from torchadmm.problems.linear.admm import ADMMStrategy
from torchadmm.problems.linear.anchored import AnchoredLoss
from torchadmm.problems.linear.certificate import Settling, Survey, observe, survey, surveyed
from torchadmm.problems.linear.clock import Clock
from torchadmm.problems.linear.conditioning import faint, may_take_root, misled
from torchadmm.problems.linear.data import Data
from torchadmm.problems.linear.expansion import LARGEST_EXPANSION
from torchadmm.problems.linear.fingerprint import fingerprint
from torchadmm.problems.linear.hidden import hidden_descent
from torchadmm.problems.linear.layout import Layout
from torchadmm.problems.linear.multipliers import Multipliers
from torchadmm.problems.linear.newton import NewtonStrategy
from torchadmm.problems.linear.options import DEFAULT_TOL, Options
from torchadmm.problems.linear.refinement import MOST_PRODUCTS, Goal, refined_survey
from torchadmm.problems.linear.separation import separated
from torchadmm.problems.linear.shard import Shard, ShardLoss, keeps_scores
from torchadmm.problems.linear.square_root import SquareRootState, SquareRootStrategy
from torchadmm.problems.linear.state import ROUNDING, LinearState
from torchadmm.problems.linear.strategy import Restricted, SolverState, Stage, Strategy
from torchadmm.problems.linear.working_set import beyond, expanded, within
from torchadmm.result import Iteration, Result, Status
from torchadmm.solvers.newton.state import Point
from torchadmm.transport.communicator import Communicator

_LONGEST_WAIT = 40  # iterations between surveys, in case the forecasts are wrong
# The reductions of the error that call for a survey: just after the working set took all violators; and once a survey
# found it right.
_ROOMY, _SETTLED = 0.03, 0.001
# A set that leaves violators out deserves less than a digit; after a Newton step, one local solve and no more.
_CROWDED, _AT_ONCE = 0.2, 1.0
_MARGIN = 0.7  # of the tolerance, within which a refinement must be expected to land
_EAGERNESS = 0.1  # the share of the error that must lie outside the working set before it is chosen anew
_WITHIN_REACH = 3.0  # a forecast may overstate the gap by this factor, so such a survey spends a round on its bound
_FLOOR = 1e-9  # an optimum below this fraction of the first objective counts as this large
_FLOOR_OF_AN_EXACT_FIT = 1e-4  # without a penalty, where an optimum of zero is usual
_BLURRED = 10.0  # an error within this many times the rounding of float32 calls for products in float64
_REFINED = 1e-3  # of that rounding remains near an anchor, as the corrections are smaller than the scores by more
_UNCHECKED = 1e-3  # of the tolerance, for a gradient that no curvature may check: collinear columns hide behind it
_POLISHING_SECONDS = 0.05  # as modelled: too short to notice
_POLISHED = 1e-11  # the error, relative to the first slopes, at which the coefficients are exact


def linear_problem(data: Data, penalty: Regulariser, options: Options, comm: Communicator) -> "LinearProblem[Any]":
    if (options.required_method or data.costs.method(penalty.smooth)) == "admm":
        return LinearProblem(ADMMStrategy(data, options, comm), penalty)
    return LinearProblem(NewtonStrategy(data, options, comm), penalty)


class LinearProblem(Generic[SolverState]):
    """Every public method but `consensus` and `outcome` is collective."""

    def __init__(self, strategy: Strategy[SolverState], penalty: Regulariser) -> None:
        self.strategy: Strategy[Any] = strategy
        self.data, self.options, self.comm = strategy.data, strategy.options, strategy.comm
        self.usable = self.data.spread(self.data.deviation, float(self.data.fit_intercept)) > 0
        self.idle = ~self.usable
        self.start: Tensor | None = None  # a warm start, as the user's [coefficients, intercept] for each output
        self.clock = Clock(self.data.costs.today, self.comm, self.options.settings.began, self.options.timed)
        self._skipped = False  # there was no time for the latest step
        self._restricted: Restricted | None = None
        self._exact: list[ShardLoss] = []  # its losses, with products in float64
        self._penalise(penalty)

    def init(self, consensus: Tensor | None) -> LinearState[SolverState]:
        model = self.start if consensus is None else consensus
        null = torch.nn.functional.pad(self.data.null_intercept[:, None], (len(self.data.mean), 0)).reshape(-1)
        z = self.penalty.clip(null if model is None else self.data.to_solver(model) * self.usable)
        support = (z != 0) | (self.data.spread(torch.zeros_like(self.data.mean), float(self.data.fit_intercept)) > 0)
        support[-1] = True  # so that it is never empty
        coordinates = self.penalty.complete(support).nonzero()[:, 0]
        state: LinearState[SolverState] = LinearState(
            coordinates, Multipliers.start(self.data, self.penalty), self.data.noise
        )
        x, began = z[coordinates], time.monotonic()
        state.best = found = self._record(state, self._survey(state, x, [x] * len(self.data.shards), certify=False))
        self.clock.calibrate(time.monotonic() - began)
        # The null model sets the scales, so that the status does not depend on the start.
        x, costs = self.penalty.clip(null)[coordinates], self.data.costs
        first = found if model is None else self._survey(state, x, [x] * len(self.data.shards), certify=False)
        exact_fit = not self.certify and (costs.hinged or costs.features >= costs.rows - 1)
        state.floor = (_FLOOR_OF_AN_EXACT_FIT if exact_fit else _FLOOR) * min(first.objective, 1.0)
        state.slope_size = first.slope_size
        self._go_on(state, None, found, grow=True)
        return state

    def retarget(self, state: LinearState[SolverState], penalty: Regulariser, guess: Tensor | None = None) -> None:
        """Go on from a finished run to another penalty, keeping its working set, curvature and multipliers.

        `guess` is a point over all coordinates to try first. It is zero outside the working set.
        """
        z, gradient = state.best.z, state.best.gradient
        state.objective, state.bound, state.error = state.best.loss + float(penalty.value(z)), 0.0, math.inf
        self._penalise(penalty)
        violation = self._violation(state.best)
        lost = int(z.count_nonzero()) > int(z[state.coordinates].count_nonzero())
        grow = lost or beyond(violation, state.coordinates) > 0
        self._go_on(state, state.stage, state.best, grow, changed=True)
        if guess is not None and state.multipliers is None:  # which a guess would have to match
            guess, z, gradient = (within(v, state.coordinates) for v in (guess, z, gradient))
            penalty = self._restrict(state).penalty
            self.strategy.try_first(state.stage, guess, Point.at(penalty, z, gradient, state.best.loss), penalty)

    def step(self, state: LinearState[SolverState], turn: Turn) -> Iteration:
        stage, problem = state.stage, self._restrict(state)
        self._skipped = not self._has_time(stage, turn)
        if self._skipped:
            turn.stop, state.carried = Status.TIME_LIMIT, ()
            return Iteration(iteration=turn.iteration, method=self.strategy.method, variables=len(stage.solver.z))
        if state.wanted == _AT_ONCE:
            local = partial(self.strategy.sources, stage, latest=True)
            turn.cargo = lambda: self._own_part(state, stage.solver.z, local(), certify=False)
        row, state.carried = self.strategy.step(stage, problem, turn), turn.delivered
        row.objective = row.objective and row.objective * self.data.objective_unit
        state.unsurveyed += 1
        return row

    def terminate(self, state: LinearState[SolverState], row: Iteration, last: bool) -> Status | None:
        self._restrict(state)  # a resumed run begins here
        if self._skipped and state.unsurveyed == 0:
            row.objective, row.gap = state.objective * self.data.objective_unit, state.gap if self.certify else None
            return None
        stage, forecast, iterations, tol = state.stage, state.stage.forecast, state.unsurveyed, self.options.tol
        gapped = self.certify or state.thorough
        finished, hinged = self._finished(state), state.multipliers is not None
        expected = math.inf if hinged else state.optimism * forecast.gap
        overdue = iterations >= _LONGEST_WAIT and forecast.error < math.inf
        noise = state.noise * state.slope_size * (state.multipliers.stiffness if state.multipliers else 1.0)
        blurred = state.noise > 0 and (forecast.stalled or forecast.error <= _BLURRED * noise)
        provable = expected * max(_BLURRED * noise, forecast.error) < tol * forecast.error  # in spite of the rounding
        if blurred and not (provable or state.carried or last or overdue) and self._set_anchor(state):
            return None
        blind = faint(state, self.strategy, self.certify) or misled(state, self.strategy, row)
        urgent = last or overdue or forecast.stalled or blurred or blind
        if state.carried and not urgent:
            if forecast.error < math.inf:
                self._hurry_on(state)
            return None
        refined = None if expected <= tol or (urgent and not last) else self._refined_survey(state, row.iteration, last)
        if not (refined or urgent or self._reduced(state) or (gapped and finished and expected <= tol)):
            return None
        if final := self._has_one_survey(state) and self._reduced(state) and not last:
            self._make_thorough(state)
        sources = self.strategy.sources(stage)
        within_reach = expected <= _WITHIN_REACH * tol and state.wanted != _CROWDED
        certify = final or (gapped and (urgent or hinged or within_reach or refined is not None))
        found = self._record(state, refined or self._survey(state, stage.solver.z, sources, certify))
        stage.solver.z = within(found.z, state.coordinates)
        row.objective, row.gap = (
            state.objective * self.data.objective_unit,
            state.gap if certify and self.certify else None,
        )
        arrived = self._distance(state) <= 1 and (last or finished or forecast.stalled or state.best.polished)
        arrived &= not (final and self._unpolished(state))
        if (arrived or (state.thorough and not last)) and (status := self._verdict(state, arrived)):
            return status
        if last or state.stage is not stage:
            return None
        if state.thorough and state.at_rounding(tol):
            return Status.STALLED
        grow = self._outgrown(state, found)
        sharpened = blurred and not grow
        stuck = forecast.stalled and not (grow or blurred or hinged)
        slow = self.data.costs.earns_a_root(len(state.coordinates), row.iteration)
        if (arrived or final or stuck or slow or (blind and not grow)) and self._take_root(state):
            return None
        if not (arrived or forecast.stalled or (not refined and found.smoothed <= forecast.ceiling)):
            return None
        if state.multipliers is not None:
            if not urgent and state.multipliers.premature(stage, self.penalty, found):
                state.unsurveyed = iterations
                return None
            state.multipliers.update(self._exact, sources, iterations, stage.products, state.gap)
        elif stuck:
            return Status.STALLED
        elif certify and not grow and forecast.gap > 0:
            state.optimism = max(min(state.gap / forecast.gap, 10 * state.optimism), 1.0)
        if sharpened:
            state.noise, state.anchor = 0.0, None
        self._go_on(state, stage, found, grow, changed=hinged or sharpened)
        return None

    def consensus(self, state: LinearState[SolverState]) -> Tensor:
        return self.data.to_user(expanded(self.strategy.newest(state.stage), state.coordinates, len(state.best.z)))

    def fingerprint(self) -> Fingerprint:
        sliced = self.penalty.smooth and self.data.costs.slices(len(self.usable))  # which depends on the link
        strategy = type(self.strategy).__name__ + " in slices" * bool(sliced)
        return fingerprint(self.data, self.penalty, strategy, self.comm)

    def outcome(self, run: Run[LinearState[SolverState]]) -> Result:
        """Its `x` holds the user's [coefficients, intercept] for each output, the same bits on every rank."""
        state = run.state
        metric, x_solver = self.strategy.names(state.stage)
        objective, gap = state.objective * self.data.objective_unit, state.gap if self.certify else None
        x, plan = state.best.model, self.data.costs.plan.rates()
        return Result(x=x, objective=objective, gap=gap, metric=metric, x_solver=x_solver, plan=plan, **run.facts())

    def _penalise(self, penalty: Regulariser) -> None:
        self.penalty = penalty
        unpenalised = penalty.unpenalised & self.usable
        self._unpenalised = features = int(unpenalised.view(self.data.shape)[:, :-1].count_nonzero())
        self.certify = features == 0 or (bool((self.usable & ~unpenalised).any()) and features <= LARGEST_EXPANSION)
        self.clock.expanded = features * self.certify
        if self.options.private and self.certify and features:
            raise InputError("private=True cannot certify unpenalised features, as that shares their Gram matrix.")

    def _has_time(self, stage: Stage[SolverState], turn: Turn) -> bool:
        """Whether the step should be taken. One that has no time for new curvature goes on with the old."""
        plain, whole = self.strategy.prices(stage)
        if whole > plain or turn.iteration == 1:
            steps, measures = self.clock.affords(turn.deadline, plain, whole)
            if not (measures or (steps and self.strategy.postpone(stage))):
                return False
        turn.deadline = min(turn.deadline, self.clock.last_start(turn.deadline, plain))
        return True

    def _verdict(self, state: LinearState[SolverState], arrived: bool) -> Status | None:
        """A small gradient proves nothing on collinear columns, nor does a small gap prove that there is an optimum."""
        checks_separation = self._unpenalised > 0 and not self.data.loss.attained
        unproved = state.gap > self.options.tol or self.options.exact
        if arrived and not (self.certify or state.thorough) and self._small(state) and unproved:
            price = self.data.costs.today.rooted_step(len(state.coordinates))
            if not self.clock.affords(self.options.settings.deadline, price)[0]:
                return None
            x = self._make_thorough(state)
            self._record(state, self._survey(state, x, [x] * len(self.data.shards), certify=True))
            arrived = self._distance(state) <= 1 and not self._unpolished(state)
        if checks_separation and not state.best.polished:
            x, penalty = within(state.best.z, state.coordinates), self._restrict(state).penalty
            known = {"slope_size": state.slope_size, "excess": state.objective - state.bound}
            answer = separated(
                self.data, self._exact, penalty, x, **known, private=self.options.private, comm=self.comm
            )
            if answer is not False:
                return Status.SEPARATED if answer else None
        if arrived and not (self.certify or self._small(state) or self.options.private):
            arrived = not self._improves(state) and self.comm.agreed(time.monotonic() < self.options.settings.deadline)
        return Status.CONVERGED if arrived else None

    def _improves(self, state: LinearState[SolverState]) -> bool:
        """Where there can be no gap, look for a better point than a small gradient suggests, and go on from it."""
        before, penalty = state.objective, self._restrict(state).penalty
        margin = self.options.tol * max(before, state.floor)
        if state.multipliers is not None or before <= margin:
            return False
        known = {"objective": before, "margin": margin, "deadline": self.options.settings.deadline}
        start = within(state.best.z, state.coordinates)
        x = hidden_descent(self.data, self._exact, penalty, start, **known, comm=self.comm)
        found = None if x is None else self._survey(state, x, [x] * len(self.data.shards), certify=False)
        if found is None or not found.objective < before - margin:
            return False
        self._go_on(state, state.stage, self._record(state, found), grow=True, changed=True)
        return True

    def _has_one_survey(self, state: LinearState[SolverState]) -> bool:
        """Where no feature is penalised, only the last survey decides anything, and it may as well be thorough."""
        plain = self.penalty.absent and self.penalty.smooth and not (self.certify or state.thorough)
        known = state.multipliers is None and not self.options.timed
        return plain and known and self.strategy.spares_rounds(len(state.coordinates)) and self._small(state)

    def _unpolished(self, state: LinearState[SolverState]) -> bool:
        return self.options.exact and not state.best.polished

    def _small(self, state: LinearState[SolverState]) -> bool:
        return may_take_root(state, self.strategy, self.certify)

    def _make_thorough(self, state: LinearState[SolverState]) -> Tensor:
        state.thorough, state.noise, state.anchor, self._exact = True, 0.0, None, []
        self._restrict(state)
        return within(state.best.z, state.coordinates)

    def _set_anchor(self, state: LinearState[SolverState]) -> bool:
        """Go on by iterative refinement, if it may help, has not been tried, and has room for the scores."""
        stage, costs = state.stage, self.data.costs
        helps = self.certify and not (costs.hinged or stage.forecast.stalled)
        if not (helps and state.anchor is None and keeps_scores(costs.outputs, costs.rows)):
            return False
        state.anchor, state.noise = stage.solver.z.clone(), _REFINED * state.noise
        problem = self._restrict(state, changed=True)
        start, _ = problem.pooled(state.anchor, problem.evaluated(state.anchor), self.comm)
        state.stage = self.strategy.begin(stage, working_set.Move(state.coordinates, state.coordinates), problem, start)
        state.stage.error = stage.error
        return True

    def _take_root(self, state: LinearState[SolverState]) -> bool:
        """Go on by square-root Newton, unless the run does already or may not."""
        if isinstance(self.strategy, SquareRootStrategy) or not self._small(state):
            return False
        if self.options.required_method == "admm":  # its iterations stay, and only the surveys change
            if fresh := not state.thorough and state.multipliers is None:
                self._make_thorough(state)
            return fresh
        self._make_thorough(state)
        self.strategy = SquareRootStrategy(self.data, self.options, self.comm)
        state.coordinates = self.penalty.complete(
            (state.best.z != 0).index_fill_(0, state.coordinates, True)
        ).nonzero()[:, 0]
        self._go_on(state, None, state.best, grow=False, changed=True)
        return True

    def _refined_survey(self, state: LinearState[SolverState], iteration: int, last: bool) -> Survey | None:
        """One with a refined dual point: at the end of a run that is cut short, or as a short cut to the tolerance."""
        options, hope, size = self.options, state.stage.forecast.refined, len(self.usable)
        hopeful = hope <= min(_MARGIN * options.tol, state.hope / 2) and state.wanted not in (_CROWDED, _AT_ONCE)
        barred = options.keeps_curvature or state.multipliers is not None or self.penalty.bounds is not None
        if barred or state.thorough or not (self.certify and (last or (hopeful and self._finished(state)))):
            return None
        hurried = last and iteration < options.settings.max_iter
        budget = min(self.clock.spare_products(), MOST_PRODUCTS) if hurried else MOST_PRODUCTS
        z, state.hope = expanded(state.stage.solver.z, state.coordinates, size), hope
        deadline = self.clock.last_start(min(options.settings.deadline, time.monotonic() if hurried else math.inf), 0.0)
        goal = Goal(options.tol, hope, budget, last, deadline)
        return refined_survey(self.data, self.penalty, z, state.noise * (state.anchor is None), goal, self.comm)

    def _finished(self, state: LinearState[SolverState]) -> bool:
        """Where steps cost next to nothing, take the coefficients to full precision, and not only the objective."""
        stage, options = state.stage, self.options
        if isinstance(stage.solver, SquareRootState) and not stage.solver.falling:
            return True  # further steps would follow the rounding in collinear columns
        cheap = self.data.costs.negligible and stage.spent < _POLISHING_SECONDS and state.multipliers is None
        polishing = cheap and options.tol <= DEFAULT_TOL and options.required_method != "admm"
        polishing = (state.thorough or self.certify) if options.exact else polishing and not state.thorough
        return not polishing or stage.forecast.error <= _POLISHED * state.slope_size

    def _reduced(self, state: LinearState[SolverState]) -> bool:
        if state.multipliers is not None:
            return state.multipliers.due(state.stage, state.gap, self.options.tol)
        return state.stage.forecast.error <= state.wanted * state.stage.error

    def _distance(self, state: LinearState[SolverState]) -> float:
        """How many times too large the stopping measure still is."""
        error = state.gap if self.certify or state.thorough else state.error / (state.slope_size or 1.0)
        tol = self.options.tol
        if self.options.private and not self.certify and state.multipliers is None:
            tol = max(_UNCHECKED * tol, min(tol, _POLISHED))
        return error / max(tol, 1e-300)

    def _violation(self, found: Survey) -> Tensor:
        return self.penalty.violation(found.z, found.gradient).masked_fill_(self.idle, 0.0)

    def _outgrown(self, state: LinearState[SolverState], found: Survey) -> bool:
        violation = self._violation(found)
        return beyond(violation, state.coordinates) > _EAGERNESS * reproducible.norm(violation)

    def _hurry_on(self, state: LinearState[SolverState]) -> None:
        """A survey that rode in a step saw the z before it. That chooses the working set, and the newer z goes on."""
        old, z = state.coordinates, state.stage.solver.z
        found = self._record(state, survey(self.data, self.penalty, old, state.carried, self.comm))
        self._go_on(state, state.stage, found, self._outgrown(state, found))
        if state.coordinates is not old and self.strategy.opens_with_newton(state.stage):
            state.stage.solver.z = working_set.Move(old, state.coordinates)(z)

    def _own_part(
        self, state: LinearState[SolverState], x: Tensor, sources: list[Tensor], certify: bool
    ) -> list[Tensor]:
        rough = self._restrict(state).losses[0].design.dtype
        sources = sources if self.certify else [x] * len(sources)  # without a gap, the gradient at x is the test
        settling = Settling.ALL if state.thorough else Settling.FREE if self.options.private else Settling.WEAK
        dtype = rough if self.certify and not certify else torch.float64
        return observe(self.data, self._exact, self.penalty, x, sources, self.comm, Settling(settling * certify), dtype)

    def _survey(self, state: LinearState[SolverState], x: Tensor, sources: list[Tensor], certify: bool) -> Survey:
        own_part = partial(self._own_part, state, certify=certify)
        return surveyed(self.data, self.penalty, state.coordinates, own_part, x, sources, self.comm)

    def _record(self, state: LinearState[SolverState], found: Survey) -> Survey:
        state.unsurveyed, state.bound = 0, max(state.bound, found.bound)
        if found.unanimous and found.objective <= state.objective * (1 + ROUNDING):
            state.best, state.objective = found, found.objective
            if not self.certify:
                state.error = max(float(self._violation(found).abs().max()), abs(found.objective - found.smoothed))
        return found

    def _go_on(
        self,
        state: LinearState[SolverState],
        stage: Stage[SolverState] | None,
        found: Survey,
        grow: bool,
        changed: bool = False,
    ) -> None:
        """Go on from a surveyed point. `grow` chooses the working set anew; `changed` says that the objective did."""
        old, violation, state.hope = state.coordinates, self._violation(found), math.inf
        if grow:
            new = working_set.choose(
                self.penalty,
                self.usable,
                found.z,
                found.gradient,
                self.strategy.smallest_set,
                not self.data.costs.sparse and self.data.costs.outputs > 1,
            )
            state.coordinates = new if stage is None else self.strategy.retain(stage, old, new)
        if grow or changed:
            if state.anchor is not None:  # which the iterations are about to leave behind
                state.anchor, state.noise, self._restricted = None, self.data.noise, None
            move, problem = working_set.Move(old, state.coordinates), self._restrict(state, changed)
            z, gradient = within(found.z, state.coordinates), within(found.gradient, state.coordinates)
            start = Point.at(problem.penalty, z, gradient, found.loss)
            state.stage, state.optimism = self.strategy.begin(stage, move, problem, start), 1.0
        # New multipliers change the gradient, so there only the next step knows the error.
        state.stage.error = (
            reproducible.norm(within(violation, state.coordinates)) if state.multipliers is None else 0.0
        )
        complete = len(state.coordinates) >= int(self.usable.count_nonzero())
        if grow and not complete and not changed and state.multipliers is None:
            crowded = _AT_ONCE if self.certify and self.strategy.opens_with_newton(state.stage) else _CROWDED
            state.wanted = crowded if beyond(violation, state.coordinates) else _ROOMY
        elif self.certify or state.thorough or state.multipliers is not None:
            state.wanted = 0.0 if complete or changed else _SETTLED
        else:
            least = 0.0 if self._has_one_survey(state) else 0.01
            state.wanted = min(max(0.5 / max(self._distance(state), 1.0), least), 0.5)

    def _restrict(self, state: LinearState[SolverState], changed: bool = False) -> Restricted:
        """The problem on the state's working set, rebuilt if that or the objective has changed."""
        if not (self._exact and self._exact[0].layout.coordinates is state.coordinates):
            self._restricted, self._exact = None, []  # free the old copies of columns before making the new
            layout = Layout(state.coordinates, self.data.shape)
            self._exact = [
                ShardLoss(shard, layout) for shard in (self._centred if state.thorough else self.data.shards)
            ]
            self.clock.expanded = len(state.coordinates) if state.thorough else self.clock.expanded
            if state.thorough and isinstance(state.stage.solver, SquareRootState):  # as after a checkpoint
                self.strategy = SquareRootStrategy(self.data, self.options, self.comm)
        if self._restricted is None or changed:
            if state.multipliers is not None:
                self._exact = list(map(ShardLoss.with_loss, self._exact, state.multipliers.losses(self.data)))
            losses = [
                loss.with_noise(state.noise) if state.anchor is None else AnchoredLoss(loss, state.anchor, state.noise)
                for loss in self._exact
            ]
            self._restricted = Restricted(losses, self.penalty.restrict(state.coordinates))
        return self._restricted

    @cached_property
    def _centred(self) -> list[Shard]:
        return [replace(shard, design=shard.design.centred()) for shard in self.data.shards]
