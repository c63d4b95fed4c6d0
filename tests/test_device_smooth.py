"""`solve_consensus` and `fit_module` on a device: how often they wait, what they move, and what they leave as found."""

import copy
import warnings
from contextlib import contextmanager, nullcontext
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss, softplus

from tests.pretend import pretend_cuda
from torchadmm import fit_module, solve_consensus
from torchadmm.linalg.precision import full_precision
from torchadmm.penalties import L1, L2

pytestmark = pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")

X = torch.randn(240, 6, generator=torch.Generator().manual_seed(0))
LABELS = (X[:, 0] + torch.randn(240, generator=torch.Generator().manual_seed(1)) > 0).long()
CLIENTS = [(X[:120], LABELS[:120]), (X[120:], LABELS[120:])]


def seeded(build):
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return build()


def logistic(device, **options):
    rows = (X * (2 * LABELS[:, None] - 1)).double().to(device)
    losses = [lambda x, part=part: softplus(-part @ x).sum() for part in rows.chunk(2)]
    return solve_consensus(losses, rows.new_zeros(6), penalty=L1(3.0), max_iter=7, **options)


def classifier(device, **options):
    model = seeded(partial(nn.Linear, 6, 2)).to(device)
    return fit_module(model, cross_entropy, CLIENTS, penalty=L2(0.01), max_iter=4, **options)


SOLVERS = ("lbfgs", "pcg", "cholesky", "sketch", "gradient")
FITS = {
    "matrix": partial(logistic, metric="full"),
    **{solver: partial(logistic, metric="diagonal", x_solver=solver) for solver in SOLVERS},
    "module": partial(classifier, batch_size=40),
    "SGD": partial(classifier, optimizer=partial(torch.optim.SGD, lr=0.1), local_steps=4, batch_size=40),
}


@pytest.mark.parametrize("name", FITS)
def test_the_host_waits_ten_times_an_iteration_and_three_times_a_step(name):
    """The first iteration is left out, as it is counted with the checks of the input."""
    waits = []
    with pretend_cuda() as gpu:
        result = FITS[name]("cuda", callback=lambda row: waits.append(gpu.waits))
        x = result.x.cpu()
    rows = result.history[1:-1]
    assert rows and waits[-2] - waits[0] <= sum(10 + 3 * row.inner_steps for row in rows), gpu.report()
    torch.testing.assert_close(x, FITS[name]("cpu").x, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["module", "SGD"])
def test_data_is_uploaded_once_if_it_fits_and_streamed_if_not(name):
    size, answers, uploaded = X.nbytes + LABELS.nbytes, [], []
    for memory in (4 * size, size, size // 2):  # room for both clients, for one, and for none
        with pretend_cuda(memory=memory) as gpu:
            answers.append(FITS[name]("cuda").x.cpu())
        uploaded.append(gpu.upload_bytes.total())
    indices = 8 * len(X) * 9 * (name == "SGD")  # for each pass, and here there are nine
    assert size <= uploaded[0] < 1.2 * size + indices and uploaded[2] > 5 * size
    assert uploaded[0] < uploaded[1] < uploaded[2]
    assert all(torch.equal(answer, answers[0]) for answer in answers)


def bytes_of_an_iteration(rank, size, dtype):
    """Of a model so long that three ranks sum it in one all-reduce of one type."""
    model = seeded(lambda: nn.Sequential(nn.Linear(6, 4000), nn.BatchNorm1d(4000), nn.Linear(4000, 2))).to(dtype)
    fit = partial(fit_module, optimizer=partial(torch.optim.SGD, lr=1e-4), local_steps=1, distributed=True)
    with warnings.catch_warnings(action="ignore"):
        sent = [fit(model, cross_entropy, (X[:4], LABELS[:4]), max_iter=count).bytes_sent for count in (1, 2)]
    return sent[1] - sent[0]


@pytest.mark.parametrize(("dtype", "width"), [(torch.float64, 8), (torch.float32, 4), (torch.bfloat16, 4)])
def test_parameters_and_buffers_travel_in_their_own_precision(ranks, dtype, width):
    numbers = 44_002 + 8_000  # the message, and batch norm's statistics
    for sent in ranks(3).run(bytes_of_an_iteration, dtype):
        assert width * numbers <= sent < 1.01 * width * numbers


BACKENDS = torch.backends
NODES = (BACKENDS, BACKENDS.cudnn, BACKENDS.cuda.matmul, BACKENDS.cudnn.conv, BACKENDS.cudnn.rnn)
CHOICES = {
    "none": lambda: None,
    "old, on": lambda: setattr(BACKENDS.cuda.matmul, "allow_tf32", True),
    "old, off": lambda: setattr(BACKENDS.cudnn, "allow_tf32", False),
    "old, medium": lambda: torch.set_float32_matmul_precision("medium"),
    "new, everywhere": lambda: setattr(BACKENDS, "fp32_precision", "tf32"),
    "new, for products": lambda: setattr(BACKENDS.cuda.matmul, "fp32_precision", "tf32"),
    "new, not for convolutions": lambda: setattr(BACKENDS.cudnn.conv, "fp32_precision", "ieee"),
}


def flags():
    """The old flags, each of which raises if the new settings contradict it."""
    answers = []
    for read in (lambda: BACKENDS.cudnn.allow_tf32, lambda: BACKENDS.cuda.matmul.allow_tf32):
        try:
            answers.append(read())
        except RuntimeError:
            answers.append("contradicted")
    return answers


def precisions():
    return [node.fp32_precision for node in (*NODES, BACKENDS.mkldnn.matmul)]


@contextmanager
def chosen(name):
    try:
        CHOICES[name]()
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
        for node in (*NODES, BACKENDS.mkldnn.matmul):
            node.fp32_precision = "none"
        BACKENDS.cudnn.allow_tf32 = True


@pytest.mark.parametrize("name", CHOICES)
def test_tf32_is_off_inside_and_as_the_caller_chose_after(name):
    with chosen(name):
        before = flags(), precisions()
        with pytest.raises(ZeroDivisionError), full_precision(torch.device("cuda")):
            assert flags() == [False, False] and set(precisions()) <= {"none", "ieee"}
            raise ZeroDivisionError
        assert (flags(), precisions()) == before


def test_a_setting_that_was_inherited_still_is():
    with chosen("new, everywhere"):
        with full_precision(torch.device("cuda")):
            pass
        BACKENDS.fp32_precision = "ieee"
        assert BACKENDS.cuda.matmul.fp32_precision == BACKENDS.mkldnn.matmul.fp32_precision == "ieee"


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn, self.noise, self.seen = nn.RNN(1, 2, batch_first=True).eval(), nn.Dropout(0.1), set()

    def forward(self, x):
        self.seen.add((BACKENDS.cudnn.enabled and not self.rnn.training, *flags(), torch.is_autocast_enabled("cpu")))
        return self.noise(self.rnn(x[:, :2, None])[0][:, -1])


@pytest.mark.filterwarnings("ignore:PyTorch was compiled without cuDNN")
@pytest.mark.parametrize("fails", [False, True])
def test_a_fit_computes_in_float32_and_leaves_the_callers_state(fails):
    """cuDNN refuses to backpropagate through a recurrent layer that ran in eval() mode, so the two must not meet."""

    def state():
        random = [generator.get_state().tolist() for generator in (torch.default_generator, *generators)]
        layers = [layer.training for layer in model.modules()], [p.device for p in model.parameters()]
        return random, layers, flags(), precisions(), BACKENDS.cudnn.enabled, torch.is_autocast_enabled("cpu")

    model = seeded(Recurrent)
    with pretend_cuda(devices=1), chosen("old, on"), torch.autocast("cpu"):
        generators, model = torch.cuda.default_generators, model.cuda()
        before = state()
        with pytest.raises(ZeroDivisionError) if fails else nullcontext():
            options = {"optimizer": torch.optim.SGD, "local_steps": 2, "callback": lambda row: 1 / (not fails)}
            fit_module(model, cross_entropy, CLIENTS, max_iter=1, **options)
        assert state() == before
    assert model.seen == {(False, False, False, False)}


class Mixed(nn.Linear):
    @torch.autocast("cpu")
    def forward(self, x):
        return super().forward(x).float()


def test_a_callers_autocast_changes_nothing_and_a_modules_own_sees_new_weights():
    for kind in (nn.Linear, Mixed):
        inside = copy.deepcopy(outside := seeded(partial(kind, 6, 1)))
        expected = fit_module(outside, mse_loss, (X, X[:, :1]), max_iter=3)
        with torch.autocast("cpu"):
            assert torch.equal(fit_module(inside, mse_loss, (X, X[:, :1]), max_iter=3).x, expected.x)
