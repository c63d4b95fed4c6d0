"""The pretend device itself: its tags follow the memory, and each rejection and each counter can fire."""

import copy

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.func import jacrev

from tests.pretend import pretend_cuda

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
GPU = torch.device("cuda", 0)


def ones(*shape, **options):
    return torch.ones(shape, **{"device": "cuda", **options})


def gradient(function, x):
    function(x.requires_grad_()).sum().backward()
    return x.grad


def trained():
    module = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.BatchNorm1d(3), torch.nn.Dropout()).to("cuda")
    torch.nn.functional.cross_entropy(module(ones(4, 2)), ones(4, dtype=torch.long)).backward()
    return copy.deepcopy(module)[0].weight + module[0].weight.grad


ON_DEVICE = {
    "view": lambda: ones(4).view(2, 2)[1].view(torch.uint8),
    "data": lambda: torch.nn.Parameter(ones(2)).data.detach(),
    "empty": lambda: ones(0) + ones(3)[:0],
    "like": lambda: torch.zeros_like(ones(2)) + ones(2).new_zeros(2) + torch.zeros_like(torch.ones(2), device=GPU),
    "to": lambda: torch.ones(2).to(ones(1)) + torch.ones(2).cuda() + torch.ones(2).type_as(ones(1)),
    "host scalar": lambda: torch.tensor(2.0) * ones(2),
    "where": lambda: torch.where(ones(2) > 0, 1.0, 0.0),
    "grad": lambda: gradient(lambda x: x[1:].cumsum(0).max(), ones(3)),
    "grad through the host": lambda: gradient(lambda x: x.cpu()[1:] * torch.ones(2), ones(3)),
    "module": trained,
    "hessian": lambda: jacrev(jacrev(lambda x: (x**3 * torch.ones(2, device=x.device)).sum()))(ones(2)),
    "vmap": lambda: torch.func.vmap(torch.func.grad(lambda x: x.cpu().sum()))(ones(3, 2)),
    "coo": lambda: torch.eye(2).to_sparse().to("cuda").coalesce().indices(),
    "csr": lambda: torch.eye(2).to_sparse_csr().to("cuda").crow_indices(),
    "sparse product": lambda: torch.sparse_coo_tensor(torch.tensor([[0], [0]]), ones(1), (2, 2)) @ ones(2, 2),
    "random": lambda: torch.randn(2, device="cuda", generator=torch.Generator("cuda").manual_seed(0)),
}


@pytest.mark.parametrize("case", ON_DEVICE)
def test_tags_follow_the_memory(case):
    with pretend_cuda():
        tensor = ON_DEVICE[case]()
        assert (tensor.device, tensor.is_cuda, tensor.is_cpu, tensor.cpu().device.type) == (GPU, True, False, "cpu")


def test_a_gradient_returns_to_the_host():
    with pretend_cuda() as gpu:
        assert gradient(lambda x: 3 * x.cuda(), torch.ones(2)).numpy().tolist() == [3, 3]
    assert (gpu.uploads.total(), gpu.reads.total()) == (1, 1)


REJECTED = {
    "sum": (lambda: ones(2) + torch.ones(2), "same device"),
    "device scalar": (lambda: ones() * torch.ones(2), "same device"),
    "in place": (lambda: torch.ones(()).add_(ones()), "same device"),
    "out": (lambda: torch.add(ones(2), 1, out=torch.ones(2)), "same device"),
    "stack": (lambda: torch.stack([ones(), torch.ones(())]), "same device"),
    "two gpus": (lambda: ones(2) + ones(2, device="cuda:1"), "cuda:0 and cuda:1"),
    "device index": (lambda: torch.ones(2)[ones(1, dtype=torch.long)], "same device"),
    "index_select": (lambda: ones(2).index_select(0, torch.tensor([0])), "same device"),
    "assigned values": (lambda: ones(3).__setitem__(torch.tensor([0, 1]), torch.ones(2)), "same device"),
    "grad": (lambda: setattr(ones(2), "grad", torch.ones(2)), "same device"),
    "module": (lambda: torch.nn.Linear(2, 2)(ones(2)), "same device"),
    "sparse": (lambda: torch.eye(2).to_sparse_csr() @ ones(2), "same device"),
    "numpy": (lambda: ones(2).numpy(), "to numpy"),
    "asarray": (lambda: np.asarray(ones(2)[:1]), "to numpy"),
    "integers": (lambda: ones(2, 2).long() @ ones(2).long(), "not implemented"),
    "host generator": (lambda: torch.randn(2, device="cuda", generator=torch.Generator()), "generator"),
    "device generator": (lambda: torch.randn(2, generator=torch.Generator("cuda")), "generator"),
    "no kernel": (lambda: torch.histogram(ones(2), 2), "from 'CUDA'"),
    "no sparse kernel": (lambda: torch.sparse.mm(ones(2, 2).to_sparse_csr(), ones(2, 2), "sum"), "SparseCsrCUDA"),
    "ordinal": (lambda: ones(2, device="cuda:8"), "ordinal"),
}


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("case", REJECTED)
def test_it_rejects_what_cuda_rejects(case, inference):
    function, message = REJECTED[case]
    with pretend_cuda(), torch.inference_mode(inference), pytest.raises((RuntimeError, TypeError), match=message):
        function()


# Each acts on x, a float32 vector of four ones on the device.
COUNTED = {
    "float": (lambda x: float(x[0]), {"reads": 1, "read_bytes": 4}),
    "if": (lambda x: 1 if x.any() else 0, {"reads": 1}),
    "tolist": (lambda x: x.tolist(), {"reads": 1, "read_bytes": 16}),
    "cpu": (lambda x: x.cpu(), {"reads": 1, "read_bytes": 16}),
    "forced": (lambda x: x.numpy(force=True), {"reads": 1}),
    "format": (lambda x: f"{x[0]:.1f}", {"reads": 1}),
    "nonzero": (lambda x: x.nonzero(), {"reads": 1}),
    "mask": (lambda x: x[x > 0], {"reads": 1}),
    "masked fill": (lambda x: x.__setitem__(x > 0, 2.0), {}),
    "unique": (lambda x: x.unique(), {"reads": 1}),
    "equal": (lambda x: torch.equal(x, x), {"reads": 1}),
    "checked": (lambda x: torch.linalg.cholesky(x.diag()), {"reads": 1}),
    "unchecked": (lambda x: torch.linalg.cholesky_ex(x.diag()), {}),
    "scalar index": (lambda x: x[x.argmax()], {"reads": 1}),
    "scalar argument": (lambda x: x.add(x, alpha=x[0]), {"reads": 1}),
    "list of scalars": (lambda x: torch.tensor([x[0], x[1]]), {"reads": 2}),
    "synchronize": (lambda x: torch.cuda.synchronize(), {"reads": 1}),
    "to": (lambda x: torch.ones(3).to(x.device), {"uploads": 1, "upload_bytes": 12}),
    "copy_": (lambda x: x.copy_(torch.ones(4)), {"uploads": 1, "upload_bytes": 16}),
    "tensor": (lambda x: torch.tensor([1.0], device="cuda"), {"uploads": 1, "upload_bytes": 4}),
    "as_tensor": (lambda x: torch.as_tensor(np.ones(2), device="cuda"), {"uploads": 1, "upload_bytes": 16}),
    "new_tensor": (lambda x: x.new_tensor([1, 2]), {"uploads": 1, "upload_bytes": 8}),
    "host index": (lambda x: x[[0, 1]], {"uploads": 1, "upload_bytes": 16}),
    "double": (lambda x: x.double(), {"cast_bytes": 32, "launches": 1}),
    "cast in copy_": (lambda x: x.new_empty(4, dtype=torch.float64).copy_(x), {"cast_bytes": 32}),
    "cast in sum": (lambda x: x.sum(dtype=torch.float64), {"cast_bytes": 32}),
    "promotion": (lambda x: x * ones(4, dtype=torch.float64), {"promoted_bytes": 32}),
    "views": (lambda x: x.view(2, 2).T[0].to("cuda").float(), {"launches": 0}),
    "product": (lambda x: ones(3, 4) @ x, {"flops": 24, "launches": 2}),
    "sparse product": (lambda x: x.diag().to_sparse_csr() @ ones(4, 3), {"flops": 24, "reads": 1}),
}


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("case", COUNTED)
def test_it_counts(case, inference):
    function, expected = COUNTED[case]
    expected = {"reads": 0, "uploads": 0, "cast_bytes": 0, **expected}
    with pretend_cuda() as gpu, torch.inference_mode(inference):
        x = ones(4)
        gpu.clear()
        function(x)
    assert {name: getattr(gpu, name).total() for name in expected} == expected
    assert {*gpu.reads, *gpu.uploads} <= {f"tests/test_pretend.py:{function.__code__.co_firstlineno}"}


def test_a_device_has_its_own_random_numbers():
    with pretend_cuda(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        state, first = torch.get_rng_state(), torch.rand(3, device="cuda")
        assert not torch.equal(first, torch.rand(3, device="cuda")) and torch.equal(state, torch.get_rng_state())
        torch.manual_seed(0)
        assert torch.equal(first, torch.rand(3, device="cuda"))


def test_it_restores_torch():
    before = dict(vars(torch.cuda)), torch.Generator, torch.get_num_threads()
    with pytest.raises(ZeroDivisionError), pretend_cuda():
        torch.cuda.set_device(3)
        assert ones(1).device == torch.device("cuda", 3)
        raise ZeroDivisionError
    assert (dict(vars(torch.cuda)), torch.Generator, torch.get_num_threads()) == before


def summed(rank, size):
    with pretend_cuda():
        x = ones(2, device=f"cuda:{rank}") + rank
        gathered = [torch.empty_like(x) for _ in range(size)]
        dist.all_gather(gathered, x)
        dist.all_reduce(x)
        return str(x.device), x.tolist(), torch.cat(gathered).tolist()


def test_it_works_on_real_ranks(ranks):
    assert ranks(2).run(summed) == [(f"cuda:{rank}", [3, 3], [1, 1, 2, 2]) for rank in range(2)]
