"""Every entry point on a pretend GPU, against its own answer on the CPU, which the other tests check."""

import sys
from contextlib import nullcontext
from operator import attrgetter

import numpy as np
import pytest
import torch

import torchadmm as ta
from tests.commands import houses, torchadmm
from tests.device_cases import CASES, GROUPS, LABELS, ZERO, Place, X, Y, converged, squares
from tests.pretend import pretend_cuda
from torchadmm import devices, penalties

pytestmark = pytest.mark.filterwarnings(
    "ignore:Sparse", "ignore:The best alpha", "ignore::torchadmm.ConvergenceWarning"
)
CPU, GPU = Place("cpu"), Place("cuda:1", resident=True)  # not the current GPU, where a stray tensor would go

TAKE_NO_TENSORS = {
    *("ConvergenceWarning", "Federation", "InputError", "PeerError", "Status", "penalties.Penalty"),
    *("forcing.FixedSteps", "forcing.Geometric", "forcing.Power", "forcing.Residual"),
    "load",  # the case of `save` uses it
    # The cases of the functions that return these use them.
    *("Iterate", "Iteration", "NonconvexResult", "QPResult", "RegularizationPath", "Result", "SharingResult"),
    *("TwoBlockResult", "rates.LinearCertificate", "rates.SublinearCertificate"),
}


def test_every_public_name_has_a_case():
    public = set()
    for name in ta.__all__:
        inner = getattr(ta, name).__all__ if isinstance(getattr(ta, name), type(sys)) else None
        public |= {name} if inner is None else {f"{name}.{each}" for each in inner}
    assert {case.name for case in CASES.values()} == public - TAKE_NO_TENSORS


def global_state():
    gpus = torch.cuda.is_available()
    generators = [torch.default_generator, *(torch.cuda.default_generators if gpus else ())]
    getters = "get_default_dtype", "get_default_device", "get_num_threads", "get_float32_matmul_precision"
    getters += "is_grad_enabled", "is_inference_mode_enabled", "are_deterministic_algorithms_enabled"
    return {
        **{name: getattr(torch, name)() for name in getters},
        "cudnn": attrgetter("enabled", "benchmark", "deterministic", "allow_tf32")(torch.backends.cudnn),
        "random": [generator.get_state().numpy().tobytes() for generator in generators],
        "device": torch.cuda.current_device() if gpus else None,
        "numpy": (np.geterr(), np.random.get_state()[1].tobytes()),
    }


def tidily(case, place):
    before = global_state()
    values = case.run(place)
    assert global_state() == before
    return values


@pytest.mark.parametrize("label", CASES)
def test_a_gpu_gives_the_answer_of_the_cpu(label, monkeypatch):
    case = CASES[label]
    expected = tidily(case, CPU)
    for place in [Place("cuda:1")] * case.first + [GPU]:
        if case.first and place.resident:  # as for a long model, whose algebra stays on the device
            monkeypatch.setattr(devices, "_SHORT", 0)
        with pretend_cuda(devices=2) as gpu:
            found = tidily(case, place)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=case.tolerance)
        assert gpu.launches or case.name.startswith(("solve_qp", "rates"))  # these two work on the host


@pytest.mark.parametrize("label", ["solve_two_block autograd", "solve_nonconvex", "solve_qp", "penalties.Simplex"])
def test_unusual_settings_of_torch_are_kept(label):
    expected, threads, dtype = CASES[label].run(CPU), torch.get_num_threads(), torch.get_default_dtype()
    torch.set_num_threads(3)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad(), torch.device("meta"):
            found = tidily(CASES[label], CPU)
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(dtype)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-6)


def logistic(place, rows=slice(None), **options):
    model = ta.LogisticRegression(alpha=0.05, l1_ratio=0.5, x_solver="lbfgs", tol=1e-3, **place.option, **options)
    result = model.fit(place.data(X[rows]), place.data(LABELS[rows])).result_
    return result, result.x


def consensus(place, rows=slice(None), **options):
    penalty = penalties.GroupL2(place.data(np.full(3, 0.1)), GROUPS)
    result = ta.solve_consensus(squares(place, rows), place.tensor(ZERO), penalty=penalty, tol=1e-3, **options)
    return result, *place.owned(result.x)


def module(place, rows=slice(None), **options):
    layer = torch.nn.Linear(6, 1, bias=False, dtype=torch.float64, device=place.device)
    torch.nn.init.zeros_(layer.weight)
    data = place.data(X[rows]), place.data(Y[rows, None])
    return ta.fit_module(layer, torch.nn.MSELoss(), data, tol=1e-3, **options), *place.owned(layer.weight)


def sharing(place, rows=slice(None), **options):
    own, g = X[:, rows] / 6, ta.LeastSquares(1, place.data(Y / 6))
    result = ta.solve_sharing(penalties.L2(1.0), g, place.tensor(ZERO[rows]), A=place.data(own), tol=1e-2, **options)
    return result, *place.owned(result.z)


def assert_near(found, expected):
    (result, point), (reference, answer) = found, expected
    assert converged(result).objective == pytest.approx(reference.objective, rel=1e-2)
    np.testing.assert_allclose(point.numpy(force=True), answer.numpy(force=True), atol=0.05)


@pytest.mark.parametrize(("saving", "resuming"), [(GPU, CPU), (CPU, GPU)], ids=["to the cpu", "to a gpu"])
@pytest.mark.parametrize("job", [logistic, consensus, module])
def test_a_checkpoint_resumes_on_another_device(job, saving, resuming, tmp_path):
    with pretend_cuda() if saving is GPU else nullcontext():
        job(saving, checkpoint=tmp_path, max_iter=1)
    expected = job(CPU)
    with pretend_cuda() if resuming is GPU else nullcontext():
        found = job(resuming, checkpoint=tmp_path)
        assert found[0].resumed_from == 1
        assert_near(found, expected)


def on_its_own_gpu(rank, size, job):
    with pretend_cuda(size):
        found = job(Place(f"cuda:{rank}", resident=True), slice(rank, None, size), distributed=True)
        assert_near(found, job(CPU))
        return found[1].tolist()


@pytest.mark.parametrize("job", [logistic, consensus, module, sharing])
def test_ranks_on_their_own_gpus_agree(ranks, job):
    first, second = ranks(2).run(on_its_own_gpu, job)
    assert first == second


@pytest.mark.parametrize("flags", ["--alpha 0.1", "--cv 2 --alphas 2"])
def test_the_command_line(tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    houses().to_csv("houses.csv", index=False)
    assert torchadmm(f"fit houses.csv --target price {flags} --out cpu.safetensors").code == 0
    with pretend_cuda() as gpu:
        fitted = torchadmm(f"fit houses.csv --target price {flags} --out gpu.safetensors --device cuda")
    assert fitted.code == 0 and gpu.flops, fitted.err
    scores = [torchadmm(f"score {name}.safetensors houses.csv").json["r2"] for name in ("cpu", "gpu")]
    assert scores[1] == pytest.approx(scores[0], abs=1e-6)
