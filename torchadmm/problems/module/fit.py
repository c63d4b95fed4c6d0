"""`fit_module`: its options, the ranks' agreement on them, and the run."""

import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import torch
from torch import nn

from torchadmm.descriptions import documented
from torchadmm.driver.agreement import Call, agree
from torchadmm.driver.checkpoint import describe, run_resumably
from torchadmm.driver.loop import warn_unless_converged
from torchadmm.driver.settings import Settings, checked_tol
from torchadmm.errors import InputError, require_count, told_as
from torchadmm.forcing import FixedSteps, Residual
from torchadmm.linalg.precision import full_precision
from torchadmm.penalties.base import Penalty, Zero
from torchadmm.problems.module.client import Client, LossFunction
from torchadmm.problems.module.data import Batch, Room, sources
from torchadmm.problems.module.network import Network
from torchadmm.problems.module.penalty import parameter_penalty
from torchadmm.problems.module.problem import ClientSolver, FullBatch, Minibatch, ModuleProblem
from torchadmm.result import Iteration, Result
from torchadmm.solvers.admm.inner.lbfgs import LBFGS
from torchadmm.solvers.admm.inner.optimizer import Factory, TorchOptimizer
from torchadmm.solvers.admm.pooled import Pooled
from torchadmm.solvers.admm.smooth_consensus import RESIDUAL_TOLS
from torchadmm.solvers.admm.tuning import Pacing, Tuning
from torchadmm.transport.communicator import DEFAULT_TIMEOUT
from torchadmm.transport.disclosure import require_everyone
from torchadmm.transport.rendezvous import Distributed, connect

_LOCAL_STEPS, _BATCH_SIZE = 20, 64  # enough work to repay a round, and too little for the clients to drift far apart
_ROUNDS, _MAX_ITER = 100, 1000  # minibatch noise keeps a run from reaching tol, so there the limit is the run's length
_BAD_DATA = "its data, or the loss on it, cannot be used"


@documented
def fit_module(
    module: nn.Module,
    loss_fn: LossFunction,
    data: Any,
    *,
    penalty: Penalty | Mapping[str, Penalty] | None = None,
    optimizer: Factory | None = None,
    local_steps: int | None = None,
    batch_size: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    rho: float | None = None,
    relaxation: float | None = None,
    participation: float = 1.0,
    deadline: float | None = None,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int = 10,
    seed: int = 0,
    callback: Callable[[Iteration], None] | None = None,
    distributed: Distributed = False,
    timeout: float = DEFAULT_TIMEOUT,
) -> Result:
    """Train `module` in place on the mean of `loss_fn(module(X), y)` over the rows of all clients, plus `penalty`.

    The result's `x` joins the trainable parameters into one vector. There is no gap: `converged` marks a stationary
    point, which is an optimum only if the model is convex.
    """
    first = next(module.parameters(), None) if isinstance(module, nn.Module) else None
    comm = connect(distributed=distributed, device=None if first is None else first.device, timeout=timeout)
    stochastic = optimizer is not None
    steps = _LOCAL_STEPS if local_steps is None and stochastic else local_steps
    rows = _BATCH_SIZE if batch_size is None and stochastic else batch_size

    def check() -> Call[tuple[ModuleProblem, list[Iterable[Batch]]]]:
        rounds = (_ROUNDS if stochastic else _MAX_ITER) if max_iter is None else max_iter
        settings = Settings(rounds, time_limit, checkpoint, checkpoint_every, callback)
        network = Network(module)
        _check_options(loss_fn, steps, rows, seed)
        with told_as(_BAD_DATA):
            batches = sources(data, rows, shuffle=stochastic)
        penalties, described = parameter_penalty(penalty, network)
        accuracy = checked_tol(tol, network.dtype, RESIDUAL_TOLS)
        forcing = Residual() if steps is None else FixedSteps(steps=int(steps))
        pacing = Pacing(forcing=forcing, participation=participation, deadline=deadline)
        if comm.rules is not None:
            require_everyone(participation)
        tuning = Tuning(rho=rho, relaxation=relaxation)
        problem: ModuleProblem
        if optimizer is None:
            solver, metric = ClientSolver(LBFGS(), network), "diagonal" if penalties.takes_step_vector else "scalar"
            problem, local = FullBatch([], penalties, solver, metric, accuracy, tuning, pacing, comm), "L-BFGS"
        else:
            inner = TorchOptimizer(optimizer, network.shapes)
            trial = inner.build(network.x.clone(), torch.zeros_like(network.x))
            rate = max(float(group.get("lr") or 0) for group in trial.param_groups) or 1.0
            solver, local = ClientSolver(inner, network), f"{type(trial).__name__} with lr={rate}"
            problem = Minibatch([], penalties, solver, "scalar", accuracy, tuning, pacing, comm, rate, steps or 1)
        options = {
            "the module": network.layout(),
            "the optimizer": local,
            "the penalty": described,
            "local_steps": describe(forcing),
            "participation": float(participation),
            "rho or relaxation": describe(tuning),
        }
        name = getattr(loss_fn, "__name__", type(loss_fn).__name__)
        own = {"clients": len(batches), "loss_fn": name, "seed": int(seed), "batch_size": rows and int(rows)}
        return Call((problem, batches), settings, options, {"tol": accuracy}, own)

    with comm.held():
        call, told = agree(comm, check)
        problem, batches = call.checked
        network, counts = problem.solver.network, [own.pop("clients") for own in told]
        call.options.update(told[0])  # these may differ between ranks, but not between a checkpoint's runs
        network.broadcast(comm)

    @told_as(_BAD_DATA)
    def read() -> list[float]:
        """Make this rank's clients. The coordinator needs as many on each rank, so empty ones make up the number."""
        clients, room = [], Room(network.device, network.working_dtype)
        for number, source in enumerate(batches + [()] * (max(counts) - len(batches)), sum(counts[: comm.rank])):
            clients.append(Client(network, loss_fn, source, (int(seed), number), room, hold=not stochastic))
            clients[-1].check()
        problem.functions, own_rows = clients, sum(client.rows for client in clients)
        if comm.rules is not None:
            comm.rules.require_rows(own_rows, network.x.numel())
            if stochastic:
                fewest = sum(client.fewest_rows(steps or 1) for client in clients)
                comm.rules.require_subset(fewest, "the minibatches of one iteration")
        return [own_rows]

    with comm.held(), full_precision(network.device):
        (pooled_rows,), _ = Pooled([], Zero(), comm).sum(read, 1)
        if not pooled_rows:
            raise InputError("the data has no rows on any client.")
        for client in problem.functions:
            client.pooled_rows = int(pooled_rows)
        problem.settings = call.settings
        try:
            run = run_resumably(problem, call, comm)
        finally:
            network.restore()  # the callback may have changed the module's mode
        network.publish(comm.first(network.x), network.buffers)  # ranks may round the z-step differently
        objective = problem.pooled.objective(network.x, (client.value(problem.cutoff) for client in problem.functions))
    metric = "diagonal" if run.state.metric.total.diagonal.ndim else "scalar"
    x_solver = "optimizer" if stochastic else "lbfgs"
    result = Result(x=network.x, objective=objective, metric=metric, x_solver=x_solver, **run.facts())
    warn_unless_converged(result)
    return result


def _check_options(loss_fn: LossFunction, local_steps: int | None, batch_size: int | None, seed: int) -> None:
    if not callable(loss_fn) or isinstance(loss_fn, type):
        raise InputError(f"loss_fn must be a function of (output, y), such as nn.CrossEntropyLoss(); got {loss_fn!r}.")
    if getattr(loss_fn, "reduction", None) in ("sum", "none"):
        raise InputError("loss_fn must return the mean loss of a batch: build it with reduction='mean'.")
    for name, value in (("local_steps", local_steps), ("batch_size", batch_size)):
        if value is not None:
            require_count(name, value)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be an integer of 0 or more; got {seed!r}.")
