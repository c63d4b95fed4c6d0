"""Making float32 round as float32.

TF32 keeps 10 bits of a factor, and autocast may keep 7. Tolerances and line searches count on all 23.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def full_precision(device: torch.device, *, layers: bool = True) -> Iterator[None]:
    """Turn off autocast, and TF32 and bfloat16 inside float32 kernels, and then restore the caller's settings.

    torch has flags for these, and newer releases also a tree of `fp32_precision` values. Reading a flag that the tree
    contradicts raises, and setting a flag rewrites the tree. So both are set, and the tree is restored last.
    Without `layers`, cuDNN's settings are left alone.
    """
    cudnn = layers and (device.type == "cuda" or torch.cuda.is_initialized())  # a host vector's function may use a GPU
    with ExitStack() as undo:
        # Inside torch.autocast(enabled=False), a module's own autocast would keep its casts of outdated weights.
        for kind in ("cpu", "cuda"):
            undo.callback(torch.set_autocast_enabled, kind, torch.is_autocast_enabled(kind))
            torch.set_autocast_enabled(kind, False)
        if hasattr(torch._C, "_set_fp32_precision_setter"):
            _clear_tree(undo, cudnn)
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
        if cudnn and _cudnn_flag():
            undo.callback(setattr, torch.backends.cudnn, "allow_tf32", True)
            torch.backends.cudnn.allow_tf32 = False
        yield


def _clear_tree(undo: ExitStack, cudnn: bool) -> None:
    """A node reads as its parent unless it is set, so the parents are cleared first, which shows what each holds."""
    read, write = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
    nodes = [("generic", "all"), ("mkldnn", "all"), ("cuda", "all"), ("cuda", "matmul")]
    nodes += [("mkldnn", op) for op in ("matmul", "conv", "rnn")] + [("cuda", "conv"), ("cuda", "rnn")] * cudnn
    for node, effective in [(node, read(*node)) for node in nodes]:
        undo.callback(write, *node, effective if read(*node) == effective else "none")
        write(*node, "none")


def _cudnn_flag() -> bool:
    try:
        return torch.backends.cudnn.allow_tf32
    except RuntimeError:  # it contradicts the cleared tree
        return True
