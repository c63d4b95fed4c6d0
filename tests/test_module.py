import copy
from functools import partial

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso, LogisticRegression
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, TensorDataset

from torchadmm import ConvergenceWarning, InputError, PeerError, fit_module
from torchadmm.penalties import L1, L2, NonNegative, Penalty

pytestmark = pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")

SGD = partial(torch.optim.SGD, lr=0.1)
either_solver = pytest.mark.parametrize("optimizer", [None, SGD], ids=["lbfgs", "sgd"])


def regression(dtype=torch.float64):
    random = np.random.default_rng(0)
    X = random.normal(size=(120, 4)) + 0.5
    y = X @ [[2.0], [0.0], [-1.0], [0.0]] + 3 + 0.3 * random.normal(size=(120, 1))
    return torch.tensor(X, dtype=dtype), torch.tensor(y, dtype=dtype)


def deal(X, y, sizes=(70, 0, 40, 10)):
    """Uneven clients, one of them empty, with rows sorted by target."""
    order = y.reshape(-1).argsort()
    return list(zip(X[order].split(sizes), y[order].split(sizes), strict=True))


def seeded(build, seed=0):
    torch.manual_seed(seed)
    return build()


def linear(dtype=torch.float64):
    return seeded(lambda: nn.Linear(4, 1, dtype=dtype))


def normalised(seed=0):
    def build():
        return nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Dropout(0.2), nn.Linear(3, 1))

    return seeded(build, seed).double()


def assert_is_lasso(x, atol):
    X, y = regression()
    reference = Lasso(alpha=0.1, tol=1e-12).fit(X, y[:, 0])  # its loss is half of mse_loss
    np.testing.assert_allclose(x, [*reference.coef_, reference.intercept_], atol=atol)
    assert (np.asarray(x[:4]) == 0).tolist() == (reference.coef_ == 0).tolist() == [False, True, False, True]


def assert_same_state(ours, theirs, atol=0.0):
    torch.testing.assert_close(dict(ours), dict(theirs), atol=atol, rtol=0)


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_defaults_match_the_lasso_whatever_the_default_device(dtype, atol):
    (X, y), module = regression(dtype), linear(dtype)
    data = deal(X, y)
    with torch.device("meta"):
        result = fit_module(module, mse_loss, data, penalty=L1(0.2))
    assert result.converged and result.gap is None
    assert torch.equal(result.x, parameters_to_vector(module.parameters()))
    assert_is_lasso(result.x, atol)
    assert result.objective == pytest.approx((mse_loss(module(X), y) + 0.2 * module.weight.abs().sum()).item())


def test_unscaled_multinomial_matches_scikit_learn_from_arrays_and_a_shuffled_loader():
    X, y = (tensor.numpy() for tensor in regression())
    X, labels = X * [1, 30, 0.1, 1], np.digitize(y[:, 0], [2, 4])
    loader = DataLoader(TensorDataset(torch.tensor(X[50:]), torch.tensor(labels[50:])), batch_size=48, shuffle=True)
    module = seeded(lambda: nn.Linear(4, 3).double())
    assert fit_module(module, nn.CrossEntropyLoss(), [(X[:50], labels[:50]), loader], penalty=L2(0.05)).converged
    reference = LogisticRegression(C=1 / (0.05 * 120), solver="newton-cg", tol=1e-12).fit(X, labels)
    np.testing.assert_allclose(module.weight.detach(), reference.coef_, atol=1e-5)
    np.testing.assert_allclose(module(torch.tensor(X)).softmax(1).detach(), reference.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"participation": 0.5},
        {"optimizer": SGD, "batch_size": 120, "local_steps": 3},
        {
            "optimizer": partial(torch.optim.LBFGS, max_iter=2, line_search_fn="strong_wolfe"),
            "batch_size": 120,
            "local_steps": 2,
        },
    ],
    ids=["half participation", "gradient descent", "an optimiser with a closure"],
)
def test_other_local_solves_reach_the_pooled_optimum(options):
    result = fit_module(linear(), mse_loss, deal(*regression()), penalty=L1(0.2), tol=1e-4, max_iter=200, **options)
    assert result.converged
    assert_is_lasso(result.x, 5e-3)


def test_penalties_by_name_and_one_with_a_scalar_step():
    class Ball(Penalty):
        def value(self, x):
            return x.new_zeros(())

        def prox(self, v, step):
            return v / v.norm().clamp(min=1)

    (X, y), module = regression(), linear()
    result = fit_module(module, mse_loss, (X, y - 10), penalty={"weight": Ball(), "bias": NonNegative()})
    mse_loss(module(X), y - 10).backward()
    assert result.converged and module.bias == 0 and module.bias.grad > 0
    torch.testing.assert_close(module.weight, -module.weight.grad / module.weight.grad.norm(), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "options",
    [{"max_iter": 25, "local_steps": 5}, {"optimizer": partial(torch.optim.Adam, lr=0.03), "max_iter": 12}],
    ids=["lbfgs", "adam"],
)
def test_a_network_learns_what_no_client_sees_alone(options):
    X = seeded(lambda: torch.randn(200, 2))
    y = (X[:, 0] * X[:, 1] > 0).long()
    module = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2))
    with pytest.warns(ConvergenceWarning):
        result = fit_module(
            module, cross_entropy, [(X[side], y[side]) for side in (X[:, 0] < 0, X[:, 0] >= 0)], **options
        )
    assert (module(X).argmax(1) == y).float().mean() > 0.9
    assert result.status == "max_iter" and result.gap is None and result.history[-1].primal_residual > 0


def test_a_nonconvex_fit_converges_to_a_minimum():
    """Weight decay on two linear layers amounts to a penalty on the norm of their product."""
    X, y = regression()
    module = seeded(lambda: nn.Sequential(nn.Linear(4, 1, bias=False), nn.Linear(1, 1))).double()
    assert fit_module(module, mse_loss, deal(X, y, (60, 60)), penalty=L2(0.5)).converged
    product = (module[1].weight @ module[0].weight).detach().requires_grad_()
    (mse_loss(X @ product.T + module[1].bias, y) + 0.5 * product.norm()).backward()
    assert product.grad.norm() < 1e-6


@either_solver
def test_frozen_tied_unused_and_sparse_parameters(optimizer):
    class Words(nn.Module):
        def __init__(self):
            super().__init__()
            self.embed, self.frozen, self.head = nn.Embedding(5, 3, sparse=True), nn.Linear(3, 3), nn.Linear(3, 5)
            self.head.weight, self.unused = self.embed.weight, nn.Parameter(torch.ones(2))
            self.frozen.requires_grad_(False)
            self.register_buffer("mask", torch.tensor([0, 0, 0, 0, -torch.inf]))

        def forward(self, words, extra):
            return self.head(self.frozen(self.embed(words)) * extra["scale"]) + self.mask

    module = seeded(Words)
    before = copy.deepcopy(module.state_dict())
    loader = DataLoader([(word, {"scale": torch.ones(3)}, (word + 1) % 4) for word in range(4)], batch_size=4)
    result = fit_module(module, cross_entropy, loader, optimizer=optimizer, max_iter=8)
    assert module(torch.arange(4), {"scale": 1}).argmax(1).tolist() == [1, 2, 3, 0]
    assert len(result.x) == 15 + 5 + 2 and module.head.weight is module.embed.weight
    torch.testing.assert_close(module.unused.detach(), before["unused"])
    for name in ("frozen.weight", "frozen.bias", "mask"):
        assert torch.equal(module.state_dict()[name], before[name])


@pytest.mark.parametrize(("options", "moved", "batches"), [({}, 1, 1), ({"optimizer": SGD}, 1 - 0.9**6, 6)])
def test_batch_norm_statistics_are_averaged_by_rows(options, moved, batches):
    X, y = regression()
    module, data = nn.Sequential(nn.BatchNorm1d(4), linear()).double(), deal(X, y)
    with torch.device("meta"):
        fit_module(module, mse_loss, data, local_steps=3, batch_size=70, max_iter=2, **options)
    variance = sum(len(rows) / 120 * rows.var(0) for rows, _ in data if len(rows))
    torch.testing.assert_close(module[0].running_mean, moved * X.mean(0))
    torch.testing.assert_close(module[0].running_var, moved * variance + 1 - moved)
    assert module[0].num_batches_tracked == batches and module[0].momentum == 0.1


def test_lbfgs_switches_dropout_off_and_leaves_modes_and_random_state_alone():
    module = nn.Sequential(nn.Dropout(0.5), linear())
    random_state, seen = torch.get_rng_state(), []

    def evaluate(row):
        seen.append(parameters_to_vector(module.eval().parameters()))

    with torch.no_grad():
        result = fit_module(module, mse_loss, regression(), penalty=L1(0.2), callback=evaluate)
    assert_is_lasso(result.x, 1e-6)
    assert len(seen) == result.n_iter and torch.equal(seen[-1], result.x) and not torch.equal(seen[0], result.x)
    assert module[0].training and torch.equal(torch.get_rng_state(), random_state)


def test_an_unshuffled_loader_is_read_on_from_one_iteration_to_the_next():
    seen = []

    def loss(output, target):
        seen.append(int(target))
        return output.square().mean()

    loader = DataLoader(TensorDataset(torch.ones(5, 4), torch.arange(5)))
    fit_module(linear(), loss, loader, optimizer=SGD, local_steps=2, max_iter=4)
    assert seen[1:9] == [0, 1, 2, 3, 4, 0, 1, 2]  # after the first batch has been tried


def test_the_seed_decides_the_batches():
    def fit(seed):
        return fit_module(linear(), mse_loss, regression(), optimizer=SGD, batch_size=8, max_iter=1, seed=seed).x

    assert torch.equal(fit(1), fit(1)) and not torch.equal(fit(1), fit(2))


@either_solver
def test_a_resumed_run_follows_the_uninterrupted_one(tmp_path, optimizer):
    def fit(module, data, **options):
        return fit_module(module, mse_loss, data, optimizer=optimizer, local_steps=2, batch_size=30, **options)

    (X, y), whole, resumed, redealt = regression(), normalised(), normalised(seed=1), normalised(seed=2)
    data = deal(X, y, (80, 40))
    last = fit(whole, data, max_iter=4)
    fit(normalised(), data, max_iter=2, checkpoint=tmp_path)
    assert fit(resumed, data, max_iter=4, checkpoint=tmp_path).resumed_from == 2
    assert_same_state(resumed.state_dict(), whole.state_dict())
    with pytest.raises(InputError, match="the data changed"):
        fit(resumed, (X, y.flip(0)), checkpoint=tmp_path)
    assert fit(redealt, (X, y), max_iter=5, checkpoint=tmp_path).resumed_from == 4
    assert mse_loss(redealt.eval()(X), y) < min(last.objective * 1.5, mse_loss(normalised(seed=2).eval()(X), y))


def test_a_diverging_run_says_so_and_keeps_finite_weights():
    module = linear(torch.float32)
    result = fit_module(module, mse_loss, regression(), optimizer=partial(torch.optim.SGD, lr=1e3))
    assert result.status == "diverged" and module.weight.isfinite().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"module": nn.Linear(4, 1).requires_grad_(False)}, "no trainable"),
        ({"module": nn.LazyLinear(1)}, "lazy"),
        ({"module": mse_loss}, "torch.nn.Module"),
        ({"loss_fn": nn.MSELoss}, "loss_fn must be a function"),
        ({"loss_fn": nn.MSELoss(reduction="sum")}, "reduction='mean'"),
        ({"loss_fn": lambda output, y: output - y}, r"shape \(120, 1\)"),
        ({"loss_fn": lambda output, y: output.sum() / 0}, "NaN or infinite"),
        ({"loss_fn": lambda output, y: y.sum()}, "does not depend"),
        ({"data": regression()[0]}, "data must be"),
        ({"data": (regression()[0], regression()[1][:5])}, "same number of rows"),
        ({"data": DataLoader(regression()[0])}, "pair"),
        ({"data": []}, "no rows"),
        ({"penalty": {"wieght": L1(1)}}, "Did you mean 'weight'"),
        ({"penalty": 0.1}, "value and prox"),
        ({"optimizer": SGD(linear().parameters())}, "optimizer must be a function"),
        ({"optimizer": lambda _: SGD(linear().parameters())}, "tensors that it is given"),
        ({"local_steps": 0}, "local_steps"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        fit_module(**{"module": linear(), "loss_fn": mse_loss, "data": regression(), **change})


def _lasso(rank, size):
    module = seeded(lambda: nn.Linear(4, 1).double(), rank)
    clients = deal(*regression())
    result = fit_module(module, mse_loss, [clients[:3], clients[3]][rank], penalty=L1(0.2), distributed=True)
    return result.converged, parameters_to_vector(module.parameters()).tolist()


def test_ranks_with_unequal_numbers_of_clients_match_the_lasso(ranks):
    first, second = ranks(2).run(_lasso)
    assert first == second and first[0]
    assert_is_lasso(first[1], 1e-6)


def _train(rank, size, optimizer):
    module = normalised(seed=rank)
    module[0].bias.requires_grad_(False)
    clients = deal(*regression())[4 // size * rank :][: 4 // size]
    options = {"local_steps": 2, "batch_size": 32, "max_iter": 3, "participation": 0.5, "distributed": size > 1}
    fit_module(module, mse_loss, clients, optimizer=optimizer, **options)
    return {name: tensor.numpy() for name, tensor in module.state_dict().items()}


@either_solver
def test_ranks_end_identical_and_follow_the_simulation(ranks, optimizer):
    first, second = ranks(2).run(_train, optimizer)
    assert_same_state(first, second)
    assert_same_state(first, _train(0, 1, optimizer), atol=1e-6)


def _fail(rank, size, fault, optimizer=None):
    module, (X, y), published = linear(), regression(), []

    def loss(output, target):
        if rank == 1 and fault == "exception" and published:
            raise KeyError("lost label")
        return mse_loss(output, target)

    def record(row):
        published.append(module.weight.clone())

    if rank == 1 and fault == "shape":
        module = nn.Linear(4, 2).double()
    if rank == 1 and fault == "frozen":
        module.bias.requires_grad_(False)
    if rank == 1 and fault == "nan":
        X[100, 2] = torch.nan
    try:
        fit_module(module, loss, (X, y), optimizer=optimizer, callback=record, distributed=True)
    finally:
        assert all(torch.equal(module.weight, weight) for weight in published)


@pytest.mark.parametrize(
    ("fault", "optimizer", "error", "message"),
    [
        ("shape", None, InputError, "rank 1 has weight (2, 4)"),
        ("frozen", None, InputError, "rank 1 has frozen bias"),
        ("nan", SGD, InputError, "rank 1: the data of client 1 holds NaN"),
        ("exception", None, PeerError, "rank 1: KeyError: 'lost label'"),
        ("exception", SGD, PeerError, "rank 1: KeyError: 'lost label'"),
    ],
)
def test_a_fault_on_one_rank_is_raised_on_all(ranks, fault, optimizer, error, message):
    for outcome in ranks(2).outcomes(_fail, fault, optimizer):
        assert isinstance(outcome, error) and message in str(outcome)


def test_half_precision_trains_as_single_does_and_keeps_its_dtype():
    half = linear(torch.bfloat16)
    single, data = copy.deepcopy(half).float(), regression(torch.bfloat16)
    options = {
        "optimizer": partial(torch.optim.SGD, lr=1e-4),
        "max_iter": 3,
    }  # steps below bfloat16's last digit
    ours, theirs = (fit_module(module, mse_loss, data, **options).x for module in (half, single))
    torch.testing.assert_close(ours, theirs)
    assert half.weight.dtype == torch.bfloat16 and torch.equal(half.weight[0], ours[:4].bfloat16())


@pytest.mark.parametrize(("rho", "leaks"), [(None, True), (2.0, False)])
def test_duals_leak_under_batch_norm_unless_rho_is_given(rho, leaks):
    """Exact duals bring clients that disagree to the same point, and leaking ones leave them apart."""
    X, y = regression()
    module = nn.Sequential(nn.BatchNorm1d(4, affine=False), linear()).double()
    result = fit_module(module, mse_loss, deal(X, y, (60, 60)), optimizer=SGD, local_steps=2, rho=rho, max_iter=30)
    assert (result.history[-1].primal_residual > 0.05 * result.history[0].primal_residual) == leaks
