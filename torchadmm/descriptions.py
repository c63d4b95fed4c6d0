"""What `help` says of arguments and attributes. Each is described once, here, and `documented` hands the text out."""

import inspect
import re
import textwrap
from functools import cache
from typing import Any, TypeVar

Public = TypeVar("Public")

# An entry holds for the functions and classes in the heading above it, and for their subclasses. Those under [all]
# hold wherever no heading says otherwise.
_SOURCE = """
[all]
X: The rows: a NumPy array, a SciPy sparse matrix, a tensor, or a pandas, Polars or Arrow frame, whose text, categories,
    dates and lists are encoded as on the command line. Each rank passes its own.
y: The target of each row. Ridge, Lasso and ElasticNet also take a column for each of several targets.
sample_weight: The weight of each row. An integer equals that many copies of the row.
offset: What is added to each row's score, such as the log of its exposure. For the Poisson loss only.
time: When each row had its event or was censored. Only the order of the times matters.
event: For a Cox model: 1 or True where the row had its event, and 0 or False where it was censored. None censors none.
strata: For a Cox model: a number or text for each row. Each label on each rank has a baseline hazard of its own.
estimator: Any of this package's estimators. It is left as it was.
alphas: A list of alphas, or the length of a geometric grid that starts where the first coefficient leaves zero.
x0: The start, whose shape, device and precision the run takes.
max_iter: The most iterations.
time_limit: The seconds after which the run ends with what it has.
rho: ADMM's penalty parameter. It adapts unless it is given.
relaxation: The over-relaxation, between 0 and 2. None leaves it to the solver.
participation: The share of the workers that solve in each iteration. Below 1, it keeps the diagonal metric.
deadline: The seconds after which a local solve hands in what it has. It keeps the diagonal metric.
distributed: Run collectively, over this `ProcessGroup` or `Federation`. True is the default group, or torchrun's.
timeout: The seconds to wait for another rank.
checkpoint: A folder in which the state is saved, and from which the same call resumes.
standard_errors: True also gives the standard errors of an unpenalised model, and "sandwich" gives robust ones.
checkpoint_every: The iterations between checkpoints.
callback: Called with each row of the history, as it is made.
strong_convexity: The modulus of f's strong convexity.
smoothness: The Lipschitz constant of f's gradient.
singular_values: The smallest and the largest of the constraint's matrix M.
[LinearEstimator solve_consensus]
x_solver: What solves each worker's x-subproblem: "lbfgs", "pcg", "cholesky", "sketch" or "gradient". "auto" is L-BFGS,
    or for an estimator PCG where that is cheaper. Naming one always gives local solves.
metric: The curvature that ADMM's workers share: "scalar", "diagonal", "nystrom" (a diagonal plus a Nyström sketch) or
    "full" (the whole matrix). "auto" chooses by cost, but keeps the diagonal beside a given `rho`.
forcing: The accuracy asked of the local solves: a sequence from `torchadmm.forcing`, or a name such as "residual:0.2",
    "power:2", "geometric:0.8" or "steps:7". "auto" is a fraction of the residual, which an estimator lowers on a slow
    link. Naming one always gives local solves.
[LinearEstimator]
alpha: The strength of the penalty, beside the mean loss.
l1_ratio: The penalty's L1 share: 1 is the lasso, and 0 is ridge.
groups: One label for each feature or column, a list of lists of feature indices, or the size of consecutive groups.
    "columns" makes a group of each of a frame's columns.
group_weights: The weight of each group; by default the root of its size.
delta: The residual, in y's units, at which the loss turns linear.
quantile: The quantile to predict, between 0 and 1.
class_weight: A dictionary by label, or "balanced" over all ranks. It multiplies `sample_weight`.
cv: The number of folds, a scikit-learn splitter, or (train, test) pairs of indices of this rank's rows.
random_state: The seed that draws the folds.
fit_intercept: Fit an unpenalised intercept.
standardize: Penalise as if each feature had unit variance. `coef_` and `bounds` stay in the data's units.
penalty_factors: A factor of the penalty for each feature or column, or a dictionary by name. Zero leaves a feature
    unpenalised.
positive: Allow no negative coefficient.
bounds: (lower, upper) for `coef_`. Each is None, a number, or one for each feature or column. Or a dictionary of such
    pairs of numbers, by name.
warm_start: Start from the last `coef_`, if its shape still fits. An encoded frame's features are matched by name.
tol: The relative duality gap to reach.
method: "admm" or "proximal_newton". "auto" is proximal Newton for one worker. For several it is inexact ADMM, unless
    the cost model expects proximal Newton to be 1.5 times as fast. metric="hessian" alone means proximal Newton too.
    For least squares, "auto" works from Gram matrices where that is faster.
plan: The rates of the device and the link that "auto" chooses for. None measures them, or takes a checkpoint's. An
    earlier fit's `result_.plan` repeats its choices.
shards: The workers in this process, each with a contiguous share of its rows.
device: "cpu", "cuda" or "cuda:N"; by default X's. Under torchrun, "cuda" is the device of LOCAL_RANK.
private: Let no Gram matrix, sketch of one or Hessian product leave a worker. It keeps the diagonal metric.
coef_: The coefficients: a vector for one target, and a row for each of several targets or each output of a classifier.
intercept_: The intercept, or one for each row of `coef_`.
coef_se_: With `standard_errors`, that of each coefficient, or NaN where there is none. `summary()` says why.
intercept_se_: That of the intercept.
inference_: What `summary()` says about them: their kind, the rows that they rest on, and why some are missing.
n_iter_: The iterations that the fit took.
n_features_in_: The number of features, after a frame is encoded.
feature_names_in_: Their names, if X had any. A level's is like "town=west".
result_: The `Result`, with the status, the duality gap and the history.
[fit]
groups: A label for each row. Rows with the same label, on whichever ranks, are held out together.
[CoxRegressor]
shards: The workers in this process, each with whole strata.
intercept_: Zero, as the baseline hazards take its place.
[Classifier]
classes_: The labels of all ranks, sorted.
[CrossValidated]
alpha_: The alpha of least mean held-out loss.
alphas_: The falling grid.
coef_path_: `coef_` on all rows, with alphas on the first axis.
intercept_path_: `intercept_` likewise.
cv_losses_: Alphas × folds: the weighted mean loss of the held-out rows.
cv_converged_: Alphas × folds: whether that fit converged.
[solve_consensus fit_module]
tol: The bound on Newton's decrement, relative to the problem's size: 1e-8 by default, or 1e-5 in float32.
[solve_consensus]
loss: A smooth torch function, a `SmoothFunction` or a `LeastSquares`; or a list with one for each worker on this rank.
penalty: One of `torchadmm.penalties`, the same on all ranks.
accelerate: Use Anderson acceleration.
[solve_two_block solve_sharing]
f: A smooth torch function, a `SmoothFunction`, a `LeastSquares`, a penalty, a pair (smooth, penalty) for their sum, or
    None for zero.
g: The other function, in any form that f may take.
tol: The bound on the relative errors in the optimality conditions: 1e-6 by default, or 1e-4 in float32.
[solve_two_block]
M: A number, a dense or sparse matrix, a SciPy `LinearOperator`, a `MatrixFree`, or a linear torch function.
N: The map of z, in any form that M may take.
c: The constraint's right side: a number, or an array shaped as M·x.
z0: The start of z: by default feasible if N is a number, and otherwise zero. It is needed if N is a function.
y0: The start of the multiplier; by default zero.
method: A preset from `torchadmm.methods`, which holds rho fixed. None adapts to the problem's structure and units.
ergodic: Also return the means of x and z over all iterations.
callback: Called with an `Iterate` after each iteration.
[solve_sharing]
A: This rank's linear map, in any form that `solve_two_block` takes for M.
[solve_qp]
P: The full symmetric positive semidefinite matrix, dense or sparse, or None for a linear program.
q: The linear term.
A: The constraints' matrix, dense or sparse.
l: The lower bounds on A·x. A bound is absent if it is None, or ±1e20 or beyond.
u: The upper bounds, likewise.
tol: The bound on the relative residual of every row and column, and on the relative duality gap.
[solve_nonconvex]
f: A smooth torch function of the vector x, a `SmoothFunction` or a `LeastSquares`. It need not be convex.
A: A linear map in any form that `solve_two_block` takes for M, or a list with one for each block.
b: The constraints' right side.
blocks: The sizes, or shapes, of the consecutive blocks xₜ; by default there is one.
penalty: The convex hₜ: one for all blocks, or a list with a penalty or None for each.
gradient: A function that returns ∇f(x), in place of autograd.
tol: An absolute bound on the result's `stationarity`. By default the bound is relative, in the problem's own units.
feasibility_tol: An absolute bound on its `infeasibility`; by default as `tol`.
x_solver: "gradient", the composite gradient method, or "accelerated", which adds momentum.
rho: The first penalty parameter, the paper's c₀. Changing it or one of the next four runs the method as published.
adapt_rho: Double rho at each stationary point that is not feasible. False is the paper's static method.
prox_step: Each block's first step length, γ⁰.
update_threshold: C: the multiplier is updated only while stationarity is within it.
update_delay: α: the larger, the rarer those updates. Without it, a fixed count limits them.
[fit_module]
module: Any `torch.nn.Module`. All ranks start from rank 0's, and end with the same one, which `callback` also sees.
loss_fn: A function of (output, y) that returns a batch's mean loss.
data: A tuple (X, y), a DataLoader, or a list of those with one for each client on this rank.
penalty: One for every trainable parameter of two or more dimensions, and so not for biases; or a dictionary by name.
optimizer: A function such as `lambda parameters: torch.optim.SGD(parameters, lr=0.1)`, for minibatch steps. Without
    one, clients solve by full-batch L-BFGS.
local_steps: A client's steps in each iteration: by default 20 with an optimizer, and otherwise as many as it needs.
batch_size: The rows in a batch of tensors: by default 64 with an optimizer, and otherwise all.
max_iter: The most iterations: by default 100 with an optimizer, and otherwise 1,000.
seed: The seed of the batches' order and of dropout.
[deng_yin_rate linear_certificate sublinear_certificate SublinearCertificate]
rho: ADMM's fixed penalty parameter.
relaxation: The over-relaxation, between 0 and 2.
[_Certificate]
lyapunov: The positive definite matrix P of the Lyapunov function.
x_weight: The weight of √εₖ in the bound, where εₖ is the error in the objective of the k-th x-step.
z_weight: The weight of √δₖ, likewise for the z-step.
rate: The factor τ of each iteration.
multipliers: λ¹ and λ² of the paper's inequality (19).
[Result Iteration]
method: The method that ran: "admm" or "proximal_newton".
[Result]
x: The solution. For an estimator: a row of coefficients, then the intercept, for each output.
status: How the run ended, as a `Status`.
objective: The objective at x.
gap: A bound on (objective − optimum) / optimum, or None where the problem has no certificate.
n_iter: The iterations taken.
rounds: The collectives, set-up included. One process counts those that several would make.
bytes_sent: This rank's payload over all collectives.
metric: The shared metric at the end of the run, or "hessian" for proximal Newton.
x_solver: The local solver that was used, or "closed_form" if none was needed.
resumed_from: The iteration of the checkpoint that the run went on from, or None.
plan: The rates that a linear model's choices were made for, which its option `plan` takes. None for other problems.
history: An `Iteration` for each iteration.
[TwoBlockResult Iterate]
x: The variable of f.
z: The variable of g.
y: The constraint's multiplier.
x_mean: The mean of x over all iterations, if `ergodic=True`.
z_mean: The mean of z, likewise.
[SharingResult]
x: This rank's block, or its blocks flattened and joined.
z: ΣAᵢxᵢ, the same on every rank.
y: A subgradient of g at z, the same on every rank.
[QPResult]
x: The solution.
y: The multipliers, with Px + q + Aᵀy = 0: positive at an upper bound, and negative at a lower one.
certificate: The ray that proves an infeasible status, or None.
[NonconvexResult]
x: The point that the run ended on.
y: The multiplier of Ax = b.
residual: A vector in ∇f(x) + ∂h(x) + Aᵀy.
stationarity: Its norm.
infeasibility: ‖Ax − b‖.
[Iteration]
iteration: Its number, from 1.
objective: The objective, or None if this iteration did not compute it.
gap: The certified relative duality gap, likewise.
gap_estimate: An estimate of the gap on the working set, which is not certified.
primal_residual: The error in the constraints, in the solver's own measure.
dual_residual: The error in stationarity, likewise.
tolerance: What the forcing sequence asked of the local solves.
accuracy: What they reached, as a root mean square over workers.
misses: The workers that did not reach it.
inner_steps: The gradients and Hessian products spent on x-subproblems, summed over workers. No other work counts.
rho: ADMM's penalty parameter.
variables: The size of the working set.
compute_seconds: The time that this rank computed.
communication_seconds: The time that it spent in collectives.
"""


def documented(public: Public) -> Public:
    """Add numpydoc's Parameters and Attributes to the docstring of a function or of a keyword-only dataclass."""
    target: Any = public
    owners = getattr(target, "__mro__", [target])
    if inspect.isclass(target):
        _own_fields_first(target)
    if target.__doc__ is None:  # python -OO
        return public
    texts = dict(_entries()["all"])
    for owner in reversed(owners):
        texts |= _entries().get(owner.__name__, {})
    parameters = inspect.signature(target).parameters
    is_record = inspect.isclass(target) and not hasattr(target, "fit")
    sections: dict[str, list[str]] = {"Parameters": [], "Attributes": []}
    for name in filter(texts.__contains__, parameters):
        default = parameters[name].default
        label = name if is_record or default is inspect.Parameter.empty else f"{name} : default={default!r}"
        sections["Attributes" if is_record else "Parameters"] += [label, texts[name]]
    sections["Attributes"] += [line for name, text in texts.items() if name.endswith("_") for line in (name, text)]
    rendered = ["\n".join([title, "-" * len(title), *lines]) for title, lines in sections.items() if lines]
    target.__doc__ = "\n\n".join([inspect.cleandoc(target.__doc__), *rendered])
    return public


def _own_fields_first(kind: Any) -> None:
    """A dataclass lists its bases' fields before its own, which would put `alpha` after every option of the solver."""
    signature = inspect.signature(kind.__init__)
    names = dict.fromkeys(["self", *(name for owner in kind.__mro__ for name in inspect.get_annotations(owner))])
    ordered = [signature.parameters[name] for name in names if name in signature.parameters]
    kind.__init__.__signature__ = signature.replace(parameters=ordered)


@cache
def _entries() -> dict[str, dict[str, str]]:
    """For each name in a heading, its entries, wrapped and indented."""
    entries: dict[str, dict[str, str]] = {}
    for heading, body in re.findall(r"^\[(.*)\]\n((?:\w.*\n)*)", _SOURCE.replace("\n    ", " "), re.MULTILINE):
        for name, text in (line.split(": ", 1) for line in body.splitlines()):
            for owner in heading.split():
                entries.setdefault(owner, {})[name] = textwrap.indent(textwrap.fill(text, 84), "    ")
    return entries
