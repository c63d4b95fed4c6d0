"""What `torchadmm check` tries. Every rank learns every outcome, so all go on or stop together."""

import hashlib
import platform
import socket
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import nn

from torchadmm.cli.check import Report, described, versions
from torchadmm.devices import HOST
from torchadmm.errors import ConvergenceWarning
from torchadmm.estimators.classification import LogisticRegression
from torchadmm.problems.module.fit import fit_module
from torchadmm.problems.planning import timing
from torchadmm.result import Result
from torchadmm.transport.communicator import Communicator
from torchadmm.transport.rendezvous import connect

_ROWS = 256  # for each rank, so that ADMM takes a few iterations however many there are
_AGREEMENT = 1e-3  # of the largest coefficient. The fits' tolerances leave a hundredth of that
_MAX_ITER = 60  # several times what the fits take, and yet quick on a device that computes wrongly
_LINK_TRIES = 5
_SUM_LENGTHS = (8, 1 << 17)  # a short sum and a long one travel differently

Fitted = tuple[Result, Callable[[], np.ndarray]]  # the ranks' fit, and how to get the CPU's answer


class _Stop(Exception):
    """All ranks know why, and the report has it."""


def run(report: Report, *, distributed: bool, device: str | None, timeout: float) -> None:
    """Collective. It prints the report, unless it raises."""
    report.add("system", f"{platform.platform()}, {_cuda()}")
    report.begin("meeting the ranks" if distributed else "opening the device")
    device = device or ("cuda" if torch.cuda.is_available() else "cpu")
    comm = connect(distributed=distributed, device=device, timeout=timeout)
    with suppress(_Stop), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        _ranks(report, comm)
        _products(report, comm)
        if comm.size > 1:
            _link(report, comm)
        options = {"distributed": distributed, "timeout": timeout}
        _compare(report, comm, "dense", partial(_logistic, False, comm, options))
        _compare(report, comm, "sparse", partial(_logistic, True, comm, options))
        _compare(report, comm, "module", partial(_module, comm, options))
    report.begin("the report")
    if comm.rank == 0:
        report.print()
    comm.gather(None)  # a launcher ends rank 0 as soon as another has failed


def _cuda() -> str:
    if torch.version.cuda is None:
        return "torch is built without CUDA"
    nccl = ".".join(map(str, torch.cuda.nccl.version())) if torch.distributed.is_nccl_available() else "absent"
    return f"CUDA {torch.version.cuda}, NCCL {nccl}, {torch.cuda.device_count()} GPUs visible"


def _each(report: Report, comm: Communicator, title: str, work: Callable[[], Any]) -> list[Any]:
    """Every rank's answer to work of its own. An exception on any rank ends the trials."""
    try:
        own = {"value": work()}
    except Exception as error:
        own = {"error": described(error)}
    answers = comm.gather(own)
    if errors := [f"rank {rank}: {answer['error']}" for rank, answer in enumerate(answers) if "error" in answer]:
        report.judge(title, "", errors[0])
        raise _Stop
    return [answer["value"] for answer in answers]


def _ranks(report: Report, comm: Communicator) -> None:
    report.begin("naming the ranks")
    device = comm.device

    def introduce() -> dict[str, str]:
        name = platform.machine() if device == HOST else "unnamed"
        with suppress(Exception):  # a device that does not work fails in the products, and should be listed first
            name = name if device == HOST else torch.cuda.get_device_name(device)
        seat = f"host {socket.gethostname()}, device {device} ({name}), backend {comm.backend}"
        return {"seat": seat, "versions": versions(), "kind of device": device.type}

    ranks = _each(report, comm, "ranks", introduce)
    for rank, own in enumerate(ranks):
        report.add(f"rank {rank}", own["seat"])
    for fact in "versions", "kind of device":
        if other := _unlike_the_first([own[fact] for own in ranks]):
            report.judge("ranks", "", f"rank {other} differs from rank 0 in its {fact}: {ranks[other][fact]}")
    if report.faults:  # ranks with other code may make other collectives
        raise _Stop


def _products(report: Report, comm: Communicator) -> None:
    """Small whole numbers multiply exactly in every precision, so the answers are those of integer arithmetic."""
    report.begin("matrix products")
    whole = np.random.default_rng(0).integers(-8, 9, (192, 128))

    def wrong() -> list[str]:
        found = []
        for dtype in torch.float32, torch.float64:
            matrix = torch.from_numpy(whole).to(comm.device, dtype)
            products = {
                "vector": (matrix @ matrix[0], whole @ whole[0]),
                "matrix": (matrix.T @ matrix, whole.T @ whole),
            }
            found += [f"a {dtype} {name}" for name, (a, b) in products.items() if (a.numpy(force=True) != b).any()]
        return found

    faults = enumerate(_each(report, comm, "products", wrong))
    fault = next((f"rank {rank} gets a wrong product with {found[0]}" for rank, found in faults if found), None)
    report.judge("products", "exact in float32 and float64", fault)
    rates = _each(report, comm, "rates", lambda: [timing.gram_flops(comm.device), timing.bandwidth(comm.device)])
    for rank, (flops, bandwidth) in enumerate(rates):
        report.add(f"rates {rank}", f"matrix product {flops / 1e9:,.1f} GFLOP/s, memory {bandwidth / 1e9:,.1f} GB/s")


def _link(report: Report, comm: Communicator) -> None:
    report.begin("the link")
    latency, bandwidth, _ = timing.link(comm, _LINK_TRIES)
    report.add("link", f"delay {latency * 1e3:,.2f} ms, bandwidth {bandwidth / 1e6:,.1f} MB/s")
    counts = [torch.arange(length, dtype=torch.float64, device=HOST) for length in _SUM_LENGTHS]
    sums = [comm.sum((count + comm.rank).to(comm.device))[0].cpu() for count in counts]
    right = all(map(torch.equal, sums, (comm.size * count + sum(range(comm.size)) for count in counts)))
    wrong = [rank for rank, right in enumerate(comm.gather(right)) if not right]
    report.judge("sums", "exact on every rank", f"rank {wrong[0]} receives a wrong sum" if wrong else None)
    if wrong:  # ranks with other sums may make other collectives
        raise _Stop


def _compare(report: Report, comm: Communicator, title: str, fit: Callable[[], Fitted]) -> None:
    """The ranks' fit of their shares on their devices, beside each rank's own answer for all rows."""
    report.begin(f"the {title} fit")
    found, on_the_cpu = fit()

    def compare() -> tuple[str, float]:
        x, pooled = found.x.numpy(force=True), on_the_cpu()
        return hashlib.sha256(x.tobytes()).hexdigest(), float(np.abs(x - pooled).max() / np.abs(pooled).max())

    digests, errors = zip(*_each(report, comm, title, compare), strict=True)
    worst = int(np.argmax(errors))  # which is NaN, if any is
    faults = {
        f"the model of rank {_unlike_the_first(digests)} is not that of rank 0": _unlike_the_first(digests),
        f"the model of rank {worst} differs from the CPU's by {errors[worst]:.1e}": not errors[worst] <= _AGREEMENT,
        f"the fit ended with the status {found.status}": not found.converged,
    }
    text = f"{found.n_iter} iterations, within {errors[worst]:.0e} of the CPU's model"
    text += ", the same bits on all ranks" * (comm.size > 1)
    report.judge(title, text, ", and ".join(filter(faults.get, faults)))


def _unlike_the_first(values: Sequence[object]) -> int:
    """The first rank whose value is not rank 0's, or else 0."""
    return next((rank for rank, value in enumerate(values) if value != values[0]), 0)


def _logistic(sparse: bool, comm: Communicator, run: dict[str, Any]) -> Fitted:
    """By ADMM, and in float32 if dense. The CPU takes Newton's method."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((_ROWS * comm.size, 40))
    X = X * (rng.random(X.shape) < 0.2) if sparse else X.astype(np.float32)
    y = X[:, :8].sum(1) + rng.logistic(size=len(X)) > 0

    def fit(rows: slice, **options: Any) -> Result:
        model = LogisticRegression(alpha=0.02, l1_ratio=0.2, tol=1e-10, max_iter=_MAX_ITER, **options)
        return model.fit(sp.csr_matrix(X[rows]) if sparse else X[rows], y[rows]).result_

    found = fit(_share(comm), method="admm", device=comm.device, **run)
    return found, lambda: fit(slice(None), method="proximal_newton").x.numpy()


def _module(comm: Communicator, run: dict[str, Any]) -> Fitted:
    """A lone convolution, which on a GPU goes through cuDNN. For the CPU it is a least-squares problem."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((_ROWS * comm.size, 3, 8))
    y = X[:, :1, 2:] - X[:, 1:2, :-2] / 2 + 1 + rng.standard_normal((len(X), 1, 6))
    module = nn.Conv1d(3, 1, 3, dtype=torch.float32, device=comm.device)
    for parameter in module.parameters():
        nn.init.zeros_(parameter)
    data = tuple(torch.from_numpy(array[_share(comm)]).float() for array in (X, y))

    def solve() -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(X, 3, axis=2).swapaxes(1, 2).reshape(y.size, -1)
        return np.linalg.lstsq(np.column_stack([windows, np.ones(y.size)]), y.ravel(), rcond=None)[0]

    return fit_module(module, nn.MSELoss(), data, max_iter=_MAX_ITER, **run), solve


def _share(comm: Communicator) -> slice:
    return slice(comm.rank, None, comm.size)
