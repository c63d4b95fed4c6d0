"""Ranks whose arithmetic differs, as that of two GPUs may, and a record of their collectives. In a `ranks` job:

    with unlike(rank, 1e-6) as record:
        result = solve(..., distributed=True)
    return record, result.x

Every rank of the group must enter. If their collectives part ways, all raise `Drift`, and the pool stays usable.
"""

import zlib
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchadmm.linalg import kernels

# Operations whose bits IEEE 754 does not fix, by their names in ATen.
_INEXACT = """
    sum nansum mean prod cumsum trace var std var_mean norm linalg_vector_norm dot vdot mv mm bmm addmv addmm baddbmm
    _sparse_addmm _sparse_mm segment_reduce _embedding_bag _embedding_bag_forward_only convolution convolution_backward
    linalg_cholesky_ex cholesky_solve cholesky_inverse linalg_solve_triangular _linalg_solve_ex linalg_inv_ex linalg_qr
    linalg_lu_factor_ex linalg_lu_solve linalg_lstsq linalg_pinv _linalg_eigh _linalg_svd _fft_r2c _fft_c2r _fft_c2c
    exp expm1 log log1p log2 sin cos tanh sigmoid logit softplus log_sigmoid_forward logaddexp logsumexp xlogy lgamma
    _softmax _log_softmax rsqrt hypot pow
"""
_INEXACT = frozenset(_INEXACT.split())
_COLLECTIVES = ("allreduce", "allgather", "_allgather_base", "alltoall_base", "broadcast", "barrier")


class Drift(AssertionError):
    """The ranks did not make the same collectives."""


@contextmanager
def unlike(rank, size=None, group=None):
    """`rounding` and `recorded` together. It yields the record."""
    with recorded(group) as record, rounding(rank, size):
        yield record


@contextmanager
def rounding(rank, size=None):
    """Each rank but 0 errs in its own way, by up to the relative `size`, or else in the last two bits.

    All take the pure torch path, as NumPy's results cannot be reached. Only the calling thread is affected.
    """
    with patch.object(kernels, "PURE_TORCH", True), ExitStack() as stack:
        if rank:
            stack.enter_context(_Rounding(rank, size))
        yield


def nudged(tensor, rank, size=None):
    """The error follows from the rank and the value, so zeros, signs and a matrix's symmetry survive."""
    if not rank:
        return tensor
    size = max(size or 0.0, 2 * torch.finfo(tensor.dtype).eps)
    wide = tensor.double()
    error = (wide.abs().log() * 1e6 + rank).sin().nan_to_num(0.0)
    return (wide * (1 + size * error)).to(tensor.dtype)


class _Rounding(TorchDispatchMode):
    """It lies below autograd, and so reaches backward passes too."""

    def __init__(self, rank, size):
        super().__init__()
        self.rank, self.size, self.generator = rank, size, torch.Generator().manual_seed(rank)

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # skipping it would import it, which takes seconds

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.overloadpacket.__name__.removesuffix("_"), dict(kwargs or {})
        if name in ("index_add", "scatter_add") and args[2].ndim:  # atomic additions land in any order
            target, dim, index, source = args
            order = torch.randperm(index.shape[dim % index.ndim], generator=self.generator, device="cpu")
            order = order.to(index.device)
            args = target, dim, index.index_select(dim % index.ndim, order), source.index_select(dim, order)
        elif name in ("add", "sub") and "alpha" in kwargs:  # one machine fuses a multiply and an add, and one does not
            args = args[0], args[1] * kwargs.pop("alpha")
        out = func(*args, **kwargs)
        if name in _INEXACT and not (name == "pow" and isinstance(args[1], int | float) and args[1] == 2):
            for tensor in tree_leaves(out):
                if tensor is not None and tensor.is_floating_point() and tensor.layout == torch.strided:
                    tensor.copy_(nudged(tensor, self.rank, self.size))
        return out


@contextmanager
def recorded(group=None):
    """Yields a list of each collective's name and bytes. The ranks compare them before each is made, and at the end.

    An uneven exchange counts the bytes of all ranks, so that the lists of all are equal.
    """
    record, faults, exchange = [], [], dist.ProcessGroup.allgather

    def compare(group, name, sent, received):
        if not faults:
            mine = torch.tensor([zlib.crc32(name.encode()), *sent, *received], device="cpu")
            rows = [torch.empty_like(mine) for _ in sent]
            exchange(group, [rows], [mine]).wait()
            names, sends, receipts = torch.stack(rows).split([1, len(sent), len(sent)], 1)
            if (names == names[0]).all() and torch.equal(sends, receipts.T):
                return name, int(sends.max() if (sends == sends[0, 0]).all() else sends.sum())
            faults.append(
                f"after {len(record)} collectives, rank {group.rank()} came to {name}, and another did not agree. "
                f"The ranks would send {sends.tolist()} bytes, and receive {receipts.tolist()}."
            )
        raise Drift(faults[0])  # again and again, as the solver may catch it and try to tell its peers

    def checked(name):
        collective = getattr(dist.ProcessGroup, name)

        def call(group, *args, **kwargs):
            with torch._C.DisableTorchFunction():  # a pretend device must not count this
                record.append(compare(group, name, *_bytes(name, args, group.size())))
            return collective(group, *args, **kwargs)

        return call

    with ExitStack() as stack:
        for name in _COLLECTIVES:
            stack.enter_context(patch.object(dist.ProcessGroup, name, checked(name)))
        try:
            yield record
        finally:
            group = group or dist.group.WORLD
            compare(group, "the end", [0] * group.size(), [0] * group.size())


def _bytes(name, args, size):
    """What a rank sends to each rank, and what it expects from each."""
    if name != "alltoall_base":
        tensors = [leaf for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)]
        return ([tensors[-1].nbytes if tensors else 0] * size,) * 2
    arrived, parts, received, sent = args[:4]
    return [
        [count * tensor[:1].nbytes for count in counts] or [tensor.nbytes // size] * size
        for tensor, counts in ((parts, sent), (arrived, received))
    ]
