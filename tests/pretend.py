"""Pretend CUDA devices with real values, so that a machine without a GPU runs the code that one would.

    with pretend_cuda() as gpu:
        model.set_params(device="cuda").fit(X, y)
    assert gpu.waits < 100, gpu.report()

A device tensor is a CPU tensor whose storage carries a tag. One mode answers Python's questions about devices. Another
sees each ATen operator, below autograd and torch.func: it rejects what CUDA rejects, passes the tags on, and counts.
No CUDA kernel and no NCCL runs, so this says nothing of their rounding or speed. Only the entering thread is watched.
"""

import re
import sys
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import torch
import torchgen
from torch import Tensor
from torch._C import DispatchKey, _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

HOST = torch.device("cpu")
# Torch's own code makes scratch tensors "beside" an argument, which here means on the CPU. They go with any device.
_ANY = "any"
_HELPERS = (str(Path(torch.__file__).parent), __file__, str(Path("torchadmm", "devices.py")))
_GENERATOR, _wrapped = torch.Generator, _functorch.is_functorch_wrapped_tensor
_SEQUENCES = (list, tuple)

# These wait for the device although their outputs have fixed shapes: they check a status, or size a buffer.
_WAITING = {
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv", "linalg_matrix_exp"),
    *("cholesky", "cholesky_solve", "cholesky_inverse", "isin", "histc", "_coalesce", "_sparse_sparse_matmul"),
    *("_to_sparse", "_to_sparse_csr", "_to_sparse_csc", "_unique", "segment_reduce"),
}
_NO_KERNEL = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view", "set_", "resize_"),
    *("_local_scalar_dense", "_linalg_check_errors", "_nnz", "is_coalesced", "_coalesced_", "is_same_size"),
    *("sparse_dim", "dense_dim", "sparse_compressed_tensor", "_sparse_coo_tensor_with_dims_and_tensors"),
}
# Each product, and the position of its first factor.
_PRODUCTS = {"mm": 0, "mv": 0, "dot": 0, "vdot": 0, "bmm": 0, "addmm": 1, "addmv": 1, "baddbmm": 1, "_sparse_addmm": 1}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_NO_HOST_SCALARS = {"clamp", "clamp_", "addcmul", "addcmul_", "addcdiv", "addcdiv_", "cat", "stack"}
_SPARSE_MAKERS = {"sparse_coo_tensor", "sparse_csr_tensor", "sparse_csc_tensor", "sparse_compressed_tensor"}


class Counts:
    """What the devices did. Each counter maps "file:line" to a number; `.total()` adds them up."""

    def __init__(self):
        self.reads, self.read_bytes = Counter(), Counter()  # the host waits for the device, with or without a copy
        self.uploads, self.upload_bytes = Counter(), Counter()
        self.cast_bytes = Counter()  # written by a change of dtype on a device, or on the way to or from one
        self.promoted_bytes = Counter()  # widened inside an elementwise kernel, which stores no copy
        self.launches = Counter()  # operators other than views: each is one kernel or more
        self.flops = Counter()  # of matrix and vector products

    @property
    def waits(self):
        return self.reads.total() + self.uploads.total()

    def clear(self):
        for counter in vars(self).values():
            counter.clear()

    def report(self, top=8):
        return "\n".join(
            f"{name} {counter.total():,}" + "".join(f"\n  {n:>13,} {site}" for site, n in counter.most_common(top))
            for name, counter in vars(self).items()
        )


@contextmanager
def pretend_cuda(devices=8, memory=16 << 30):
    """Give this process `devices` GPUs, each with `memory` bytes free, and yield their `Counts`."""
    machine = _Machine(devices, memory)
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)
        stack.enter_context(patch.multiple(torch.cuda, **machine.functions()))
        stack.enter_context(patch.object(torch, "Generator", _Generator))
        stack.enter_context(_Operators(machine))
        stack.enter_context(_Functions(machine))
        yield machine.counts


def _site():
    frame = sys._getframe(1)
    while (name := _short(frame.f_code.co_filename, frame.f_code.co_name)) is None and frame.f_back:
        frame = frame.f_back
    return f"{name}:{frame.f_lineno}"


@cache
def _short(file, function):
    """The file's name, or None for a helper, whose caller says more."""
    if any(helper in file for helper in _HELPERS) or function in ("dot", "as_tensor", "like"):
        return None
    return re.split("/torchadmm/|/(?=tests/)", file)[-1]


def _tensors(values):
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, _SEQUENCES):
            found += _tensors(value)
    return found


def _parts(tensor):
    """The dense tensors that hold a tensor's memory, its values first."""
    while _wrapped(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    if tensor.layout == torch.strided:
        return (tensor,)
    with torch._C._DisableTorchDispatch(), torch._C._DisableFuncTorch(), torch.no_grad():
        if tensor.layout == torch.sparse_coo:
            return tensor._values(), tensor._indices()
        if tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
            return tensor.values(), tensor.crow_indices(), tensor.col_indices()
        return tensor.values(), tensor.ccol_indices(), tensor.row_indices()


def _where(tensor):
    try:
        return getattr(tensor.untyped_storage(), "pretend", HOST)
    except NotImplementedError:
        return _where(_parts(tensor)[0])


def _tag(tensor, device):
    for part in (tensor,) if tensor.layout is torch.strided and not _wrapped(tensor) else _parts(tensor):
        part.untyped_storage().pretend = device


def _bytes(tensor):
    return sum(part.nbytes for part in _parts(tensor))


def _gpu(device):
    return device is not HOST and device is not _ANY


@cache
def _declarations():
    """The entry of each operator in torch's own table, which lists its CUDA kernels in a CPU build too."""
    text = Path(torchgen.__file__).with_name("packaged").joinpath("ATen/native/native_functions.yaml").read_text()
    return {entry.partition("(")[0]: entry for entry in re.sub("#.*", "", text).split("\n- func: ")[1:]}


@cache
def _facts(op):
    name, schema = op.overloadpacket.__name__, op._schema
    entry = _declarations().get(op.name().removeprefix("aten::"), "")
    delegate = re.search(r"structured_delegate: (\S+)", entry)
    table = entry + (_declarations()[delegate[1]] if delegate else "")
    keys = {key for line in re.findall(r"^    (\w[\w, ]*):", table, re.MULTILINE) for key in line.split(", ")}
    chosen_for_cpu = re.search("mkldnn|nnpack|slow_conv|_cpu", name)  # by torch, which on a GPU would choose another
    general = chosen_for_cpu or any(key.startswith("Composite") for key in keys)
    pointwise = torch.Tag.pointwise in op.tags
    return SimpleNamespace(
        name=name,
        composite=torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), "CompositeImplicitAutograd")
        and "CPU" not in keys,
        missing=set() if general else {k[:-3] for k in keys if k.endswith("CPU") and k[:-3] + "CUDA" not in keys},
        pointwise=pointwise,
        factor=_PRODUCTS.get(name.removesuffix("_")),
        host_scalars=(pointwise or "device_check: NoCheck" in entry) and name not in _NO_HOST_SCALARS,
        writes_first=bool(schema.arguments and schema.arguments[0].is_write),
        view=name == "set_" or op.is_view or torch.Tag.inplace_view in op.tags,
        waits=name in _WAITING or bool({torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output} & {*op.tags}),
        random=torch.Tag.nondeterministic_seeded in op.tags,
    )


class _AnyGenerator(type(_GENERATOR)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, _GENERATOR)


class _Generator(_GENERATOR, metaclass=_AnyGenerator):
    device = HOST

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.device = torch.device(device)
        return generator

    def __init__(self, device="cpu"):
        pass


class _Machine:
    """The state that torch.cuda keeps, and what the two modes tell each other."""

    def __init__(self, devices, memory):
        self.counts, self.memory, self.current = Counts(), memory, 0
        self.generators = tuple(_Generator(f"cuda:{index}") for index in range(devices))
        self.thread = threading.get_ident()
        self.asked = None  # the device that the running function was told to put its result on
        self.call = "", (), {}  # that function's name and arguments
        self.undecided = False  # it has made a tensor that goes with any device

    def resolve(self, device):
        device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device or "cuda")
        if device.type != "cuda":
            return HOST if device.type == "cpu" else device
        index = self.current if device.index is None else device.index
        if index >= len(self.generators):
            raise RuntimeError("CUDA error: invalid device ordinal")
        return torch.device("cuda", index)

    def home(self):
        """The device of the running function."""
        _, args, kwargs = self.call
        return self.asked or next(filter(_gpu, map(_where, _tensors((*args, *kwargs.values())))), HOST)

    def fresh(self):
        """Where a tensor goes that is made from nothing."""
        if self.asked or not (self.call[0] in ("backward", "grad") or _gpu(self.home())):
            return self.asked or HOST
        self.undecided = True
        return _ANY

    def index(self, device=None):
        return self.resolve(device).index

    def transfer(self, source, target, size):
        if source == target or _ANY in (source, target) or not size:
            return
        counts, site = self.counts, _site()
        times, volume = (counts.uploads, counts.upload_bytes) if _gpu(target) else (counts.reads, counts.read_bytes)
        times[site] += 1
        volume[site] += size

    def functions(self):
        def set_device(device):
            self.current = self.index(device)

        @contextmanager
        def device(device):
            before = self.current
            self.current = before if device is None or self.index(device) is None else self.index(device)
            try:
                yield
            finally:
                self.current = before

        properties = SimpleNamespace(name="Pretend GPU", total_memory=self.memory, major=8, minor=0)
        return {
            "is_available": lambda: True,
            "device_count": lambda: len(self.generators),
            "current_device": lambda: self.current,
            "set_device": set_device,
            "device": device,
            "synchronize": lambda device=None: self.counts.reads.update([_site()]),
            "empty_cache": lambda: None,
            "is_current_stream_capturing": lambda: False,
            "mem_get_info": lambda device=None: (self.memory, self.memory),
            "get_device_name": lambda device=None: properties.name,
            "get_device_properties": lambda device=None: properties,
            "default_generators": self.generators,
            "manual_seed": lambda seed: self.generators[self.current].manual_seed(seed),
            "manual_seed_all": lambda seed: [generator.manual_seed(seed) for generator in self.generators],
            "get_rng_state": lambda device=None: self.generators[self.index(device)].get_state(),
            "set_rng_state": lambda state, device=None: self.generators[self.index(device)].set_state(state),
        }


class _Move(torch.autograd.Function):
    """A copy to another device, whose gradient travels back."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor, machine, target, dtype):
        before, machine.asked = machine.asked, target
        try:
            return tensor.to(dtype, copy=True)
        finally:
            machine.asked = before

    @staticmethod
    def setup_context(ctx, inputs, output):
        tensor, machine, target, dtype = inputs
        ctx.there, ctx.back = (machine, target, dtype), (machine, _where(tensor), tensor.dtype)

    @staticmethod
    def backward(ctx, gradient):
        return _Move.apply(gradient, *ctx.back), None, None, None

    @staticmethod
    def jvp(ctx, tangent, *_):
        return _Move.apply(tangent, *ctx.there)


class _Functions(TorchFunctionMode):
    """Python's side: `.device`, `device=`, `.to`, and the ways out of torch."""

    def __init__(self, machine):
        super().__init__()
        self.machine = machine

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs, machine = getattr(func, "__name__", ""), kwargs or {}, self.machine
        if threading.get_ident() != machine.thread or name in ("device", "_parse_to"):
            return func(*args, **kwargs)
        if name == "__get__":
            return self._attribute(func, args[0])
        if name == "__set__" and func.__self__.__name__ == "grad" and args[1] is not None:
            _common("an assignment to grad", map(_where, args))
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._to(name, *args, **kwargs)
        if name in ("numpy", "__array__", "tolist", "__repr__", "get_device") and _gpu(device := _where(args[0])):
            if name == "get_device":
                return device.index
            if name in ("numpy", "__array__") and not kwargs.get("force"):
                raise TypeError(f"can't convert {device} device type tensor to numpy. Use Tensor.cpu() first.")
            return func(self._move(args[0].detach(), HOST), *args[1:], **kwargs)
        asked = None if kwargs.get("device") is None else machine.resolve(kwargs["device"])
        if asked is not None and asked.type == "meta":
            return func(*args, **kwargs)
        if asked is not None:
            kwargs = {**kwargs, "device": HOST}
        if name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            return self._from_data(func, name, asked, args, kwargs)
        if name in _SPARSE_MAKERS:
            given = _tensors(args)
            asked = asked or (_where(given[-1]) if given else HOST)
            args = [self._move(a, asked) if isinstance(a, Tensor) else a for a in args]
        before = machine.asked, machine.call, machine.undecided
        machine.asked, machine.call, machine.undecided = asked, (name, args, kwargs), name == "__deepcopy__"
        try:
            if (generator := kwargs.get("generator")) and generator.device.type != (kind := machine.home().type):
                raise RuntimeError(f"Expected a '{kind}' device type for generator but found '{generator.device}'")
            result = func(*args, **kwargs)
            for k, tensor in enumerate(_tensors((result,)) if machine.undecided else ()):
                if name == "__deepcopy__" or _where(tensor) is _ANY:
                    _tag(tensor, _where(_tensors(args[1:])[k]) if name == "grad" and args[1:] else machine.home())
            return result
        finally:
            machine.asked, machine.call, machine.undecided = before

    def _attribute(self, func, tensor):
        name = getattr(func.__self__, "__name__", "")
        if name in ("device", "is_cuda", "is_cpu") and _gpu(device := _where(tensor)):
            return device if name == "device" else name == "is_cuda"
        value = func(tensor)
        if name == "grad" and value is not None and _where(value) is _ANY:
            _tag(value, _where(tensor))
        return value

    def _to(self, name, tensor, *args, copy=False, **kwargs):
        if name in ("cpu", "cuda"):
            device = args[0] if args else kwargs.get("device")
            return self._move(tensor, HOST if name == "cpu" else self.machine.resolve(device))
        if args and isinstance(args[0], Tensor):
            return self._move(tensor, _where(args[0]), args[0].dtype, copy)
        if args and isinstance(args[0], int):
            args = (torch.device("cuda", args[0]), *args[1:])
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        if tensor.is_meta or (device is not None and device.type == "meta"):
            return tensor.to(*args, copy=copy, **kwargs)
        target = _where(tensor) if device is None else self.machine.resolve(device)
        result = self._move(tensor, target, dtype, copy)
        return result.to(memory_format=kwargs["memory_format"]) if "memory_format" in kwargs else result

    def _move(self, tensor, target, dtype=None, copy=False):
        dtype = dtype or tensor.dtype
        if _where(tensor) == target:
            return tensor.to(dtype, copy=copy)
        tracked = tensor.requires_grad or _wrapped(tensor)
        return (_Move.apply if tracked else _Move.forward)(tensor, self.machine, target, dtype)

    def _from_data(self, func, name, asked, args, kwargs):
        data = args[name == "new_tensor"] if len(args) > (name == "new_tensor") else kwargs.get("data")
        if name == "new_tensor":
            asked = asked or _where(args[0])
        if isinstance(data, Tensor):
            copy = name in ("tensor", "new_tensor") or bool(kwargs.get("copy"))
            dtype = kwargs.get("dtype") or (args[0].dtype if name == "new_tensor" else None)
            made = self._move(data.detach() if copy else data, asked or _where(data), dtype, copy)
        else:
            for scalar in _tensors((data,)):
                self.machine.transfer(_where(scalar), HOST, scalar.nbytes)
            with torch._C._DisableTorchDispatch():
                made = func(*args, **{**kwargs, "requires_grad": False} if "requires_grad" in kwargs else kwargs)
            made = self._move(made, asked or HOST)
        return made.requires_grad_() if kwargs.get("requires_grad") else made


def _common(name, devices):
    found = set(devices) - {_ANY}
    if len(found) > 1:
        places = " and ".join(sorted(map(str, found)))
        raise RuntimeError(f"Expected all tensors to be on the same device, but found {places} in {name} at {_site()}")
    return found.pop() if found else _ANY


class _Operators(TorchDispatchMode):
    """ATen's side: the checks, the tags and the counts."""

    def __init__(self, machine):
        super().__init__()
        self.machine, self.counts = machine, machine.counts

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # importing it takes seconds

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if op.namespace != "aten" or threading.get_ident() != self.machine.thread:
            return op(*args, **kwargs)
        with torch._C.DisableTorchFunction():
            if not (facts := _facts(op)).composite:
                return op._op(*args, **kwargs) if facts.view else self._run(op._op, facts, args, kwargs)
            with self:  # in inference mode such an operator arrives whole, so watch the ones that it calls
                return op._op_dk(DispatchKey.CompositeImplicitAutograd, *args, **kwargs)

    def _run(self, op, facts, args, kwargs):
        tensors, asked = _tensors((*args, *kwargs.values())), self.machine.asked
        places = [_where(tensor) for tensor in tensors]
        if facts.name in ("copy_", "_to_copy"):
            return self._copy(op, facts, args, kwargs, places)
        if not tensors or (asked is not None and "device" in kwargs):
            device = self.machine.fresh()
        elif places.count(device := places[0]) == len(places) and facts.name not in _INDEXING:
            if device is HOST:
                return op(*args, **kwargs)
        else:
            device = self._device(facts, args, kwargs, tensors, places)
        if (gpu := _gpu(device)) and (facts.missing or facts.factor is not None):
            self._check(facts, args, tensors)
        drawn = gpu and facts.random and not kwargs.get("generator")
        result = (self._drawing(device)(op) if drawn else op)(*args, **kwargs)
        made = _tensors((result,))
        for tensor in made:
            _tag(tensor, device)
        if gpu:
            self._count(facts, args, kwargs, tensors, made)
        return result

    def _copy(self, op, facts, args, kwargs, places):
        result = op(*args, **kwargs)
        source, origin = args[facts.name == "copy_"], places[-1]
        if facts.name == "copy_":
            target = origin if places[0] is _ANY and _gpu(origin) else places[0]
        else:
            target = self.machine.asked or origin
        _tag(result, target)
        if _gpu(origin) or _gpu(target):
            cast = isinstance(source, Tensor) and source.dtype != result.dtype
            self.machine.transfer(origin, target, _bytes(result))
            if cast:
                self.counts.cast_bytes[_site()] += _parts(result)[0].nbytes
            if origin == target:
                self.counts.launches[_site()] += 1
        return result

    def _device(self, facts, args, kwargs, tensors, places):
        """The one device that the operator runs on."""
        if facts.name in _INDEXING and _gpu(places[0]):  # CUDA fetches indices and a lone value from the host
            indices = _tensors(args[1])
            filled = len(args) > 2 and args[2].ndim == 0 and len(indices) == 1 and indices[0].dtype == torch.bool
            for k, tensor in enumerate(tensors):
                if places[k] is HOST and (k <= len(indices) or tensor.ndim == 0):
                    self.machine.transfer(HOST, places[0], 0 if filled and k > len(indices) else tensor.nbytes)
                    places[k] = _ANY
                elif 0 < k <= len(indices) and tensor.dtype == torch.bool and not filled:
                    self.counts.reads[_site()] += 1
        elif facts.host_scalars:
            written = _tensors((args[0] if facts.writes_first else None, kwargs.get("out")))
            places = [
                place
                for place, tensor in zip(places, tensors, strict=True)
                if place is not HOST or tensor.ndim or any(tensor is other for other in written)
            ]
        return _common(facts.name, places)

    def _check(self, facts, args, tensors):
        layouts = {tensor.layout for tensor in tensors} - {torch.strided}
        kind = "" if not layouts else "Sparse" if layouts == {torch.sparse_coo} else "SparseCsr"
        if kind in facts.missing:
            raise NotImplementedError(f"Could not run 'aten::{facts.name}' with arguments from '{kind}CUDA'")
        if (first := facts.factor) is not None and not (args[first].is_floating_point() or args[first].is_complex()):
            raise NotImplementedError(f'"{facts.name}_cuda" not implemented for {args[first].dtype} at {_site()}')

    @contextmanager
    def _drawing(self, device):
        """Draw from the device's generator, and leave the host's alone."""
        host, own = torch.default_generator, self.machine.generators[device.index]
        saved = host.get_state()
        host.set_state(own.get_state())
        try:
            yield
        finally:
            own.set_state(host.get_state())
            host.set_state(saved)

    def _count(self, facts, args, kwargs, tensors, made):
        counts, site = self.counts, _site()
        if facts.name not in _NO_KERNEL:
            counts.launches[site] += 1
        if facts.waits and facts.name not in _INDEXING and kwargs.get("output_size") is None:
            counts.reads[site] += 1
            counts.read_bytes[site] += tensors[0].element_size() if facts.name == "_local_scalar_dense" else 0
        if (first := facts.factor) is not None:
            left, right = args[first : first + 2]
            if right.layout != torch.strided:
                counts.flops[site] += 2 * _parts(right)[0].numel() * left.shape[-2]
            else:
                counts.flops[site] += 2 * _parts(left)[0].numel() * (right.shape[-1] if right.ndim > 1 else 1)
        elif made and any(t.dtype != made[0].dtype for t in tensors) and made[0].is_floating_point():
            width = made[0].element_size()
            narrow = sum(t.numel() for t in tensors if t.ndim and t.is_floating_point() and t.element_size() < width)
            if narrow and facts.pointwise:
                counts.promoted_bytes[site] += narrow * width
            elif narrow and not facts.name.startswith("new_") and not facts.name.endswith("_like"):
                counts.cast_bytes[site] += narrow * width  # such as sum(dtype=float64), which widens a copy first
