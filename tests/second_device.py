"""Two devices on a machine with none: tensors that say "meta", and hold their values on the CPU.

``SecondDevice`` has no float64, like MPS. ``SimulatedCuda`` has it, and also has streams and a
memory of limited size. Both refuse to mix with the CPU wherever CUDA would, and count their work.
"""

import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import pytorch_lightning as pl
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

from torchsurv_expectile import _tensors

DEVICE, CPU, aten = torch.device("meta"), torch.device("cpu"), torch.ops.aten

# The host needs their result, or its size, before it can go on.
WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "repeat_interleave", "isin"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "cholesky_inverse"),
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# Beside the pointwise operators, these take a CPU scalar. Some pointwise ones do not.
TAKES_SCALAR = {"fill_", "fill", "masked_fill", "masked_fill_", "index_fill", "index_fill_"}
REFUSES_SCALAR = ("clamp", "addcmul", "addcdiv", "lerp")
AMPLE = 2**34  # bytes
PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm"}


class Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False

    @staticmethod
    def __new__(cls, values):
        held = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            None,
            values.dtype,
            device=DEVICE,
        )
        held.held = values
        return held

    def new_tensor(self, values, **options):
        return torch.tensor(values, **{"dtype": self.dtype} | options | {"device": CPU}).to(DEVICE)

    def __getitem__(self, index):
        return super().__getitem__(_as_indices(index))

    def __setitem__(self, index, values):
        if not isinstance(values, torch.Tensor):
            values = torch.tensor(values, dtype=self.dtype)
        super().__setitem__(_as_indices(index), values)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        assert force, "numpy() of a tensor on the device"
        return self.detach().cpu().numpy()

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __repr__(self):
        return f"Held({self.held})"

    def __deepcopy__(self, memo):
        copied = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copied) if isinstance(self, torch.nn.Parameter) else copied

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return SecondDevice.current.run(operation, args, kwargs or {})


def _is_device(value):
    return isinstance(value, str | torch.device) and str(value).startswith(DEVICE.type)


def _from_host(function):
    """For "meta", torch would drop the values of a Python list before any operator sees them."""

    def make(values, *args, **options):
        if not _is_device(options.get("device")):
            return function(values, *args, **options)
        if isinstance(values, torch.Tensor):
            return values.to(DEVICE, options.get("dtype"))
        return function(values, *args, **options | {"device": CPU}).to(DEVICE)

    return make


def _as_indices(index):
    return tuple(map(_as_index, index if isinstance(index, tuple) else (index,)))


def _as_index(part):
    if isinstance(part, torch.Tensor | slice | int) or part is None or part is ...:
        return part
    index = torch.as_tensor(part)
    return index.long() if not index.numel() else index


class SecondDevice(TorchDispatchMode):
    """A context. ``counts`` has the operators, the waits, and the copies in each direction."""

    current = None
    has_float64 = False

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __enter__(self):
        SecondDevice.current, self._context = self, ExitStack()
        lacking = set() if self.has_float64 else {DEVICE.type}
        self._context.enter_context(patch.object(_tensors, "WITHOUT_FLOAT64", lacking))
        for name in ("tensor", "as_tensor"):
            self._context.enter_context(patch.object(torch, name, _from_host(getattr(torch, name))))
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._context.close()

    @classmethod
    def _should_skip_dynamo(cls):
        """Nothing is compiled here, and torch's guard against that costs more than an operator."""
        return False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return self.run(operation, args, kwargs or {})

    def run(self, operation, args, kwargs):
        tensors = _tensors_in((*args, *kwargs.values()))
        comes_from = Held in map(type, tensors)
        goes_to = comes_from if kwargs.get("device") is None else kwargs["device"] == DEVICE
        if not (comes_from or goes_to):
            return operation(*args, **kwargs)
        kind = _kind_of(operation)
        name = kind.name
        if name == "copy_":
            comes_from, goes_to = type(args[1]) is Held, type(args[0]) is Held
        if name in ("copy_", "_to_copy") and comes_from != goes_to:
            self.count_copy(tensors[-1], goes_to, kwargs.get("non_blocking", False))
        elif comes_from:
            self.check_and_count(operation, name, args, tensors)
        options = {key: _values_of(value) for key, value in kwargs.items()}
        if options.get("device") is not None:
            options["device"] = CPU
        out = self.compute(operation, name, _values_of(args), options)
        if kind.is_inplace_view:  # such as squeeze_, within matmul
            with no_dispatch():
                args[0].as_strided_(out.shape, out.stride(), out.storage_offset())
        if kind.is_mutable:
            return kwargs.get("out", args[0] if isinstance(args[0], torch.Tensor) else None)
        return self._held(out) if goes_to else out

    def _held(self, out):
        if isinstance(out, torch.Tensor):
            return self.hold(out)
        return type(out)(map(self._held, out)) if isinstance(out, list | tuple) else out

    def compute(self, operation, name, args, options):
        return operation(*args, **options)

    def hold(self, values):
        assert self.has_float64 or values.dtype != torch.float64, "float64 on a device without it"
        return Held(values)

    def count_copy(self, source, is_upload, non_blocking):
        if source.ndim or not is_upload:  # a scalar goes along with its kernel
            self.counts["uploads" if is_upload else "downloads"] += 1
            self.counts["bytes uploaded"] += source.nbytes * is_upload
            self.counts["waits"] += not (non_blocking and self.is_pinned(source))

    def is_pinned(self, tensor):
        return False

    def check_and_count(self, operation, name, args, tensors):
        on_host = [tensor for tensor in tensors if type(tensor) is not Held]
        self.counts["operators"] += not operation.is_view
        self.counts["waits"] += name in WAITING
        if name in INDEXING:
            indices = [index for index in args[1] if index is not None]
            assert type(args[0]) is Held, f"{operation} mixes devices"
            is_filling = name != "index" and not args[2].ndim and len(indices) == 1
            self.counts["waits"] += indices[0].dtype == torch.bool and not is_filling
            for index in (index for index in indices if type(index) is not Held):
                self.count_copy(index, True, False)
            on_host = [t for t in on_host if t.ndim and not any(t is i for i in indices)]
        elif on_host and _kind_of(operation).takes_scalar:
            is_written = _kind_of(operation).is_mutable
            on_host = [t for t in on_host if t.ndim or (is_written and t is args[0])]
        assert not on_host, f"{operation} mixes devices"


@cache
def _kind_of(operation):
    name = operation.overloadpacket.__name__
    is_pointwise = torch.Tag.pointwise in operation.tags
    return SimpleNamespace(
        name=name,
        is_inplace_view=torch.Tag.inplace_view in operation.tags,
        is_mutable=operation._schema.is_mutable,
        takes_scalar=name in TAKES_SCALAR or (is_pointwise and not name.startswith(REFUSES_SCALAR)),
    )


def _values_of(value):
    kind = type(value)
    if kind is Held:
        return value.held
    return kind(map(_values_of, value)) if kind is tuple or kind is list else value


def _tensors_in(values):
    found = []
    for value in values:
        if type(value) is list or type(value) is tuple:
            found += _tensors_in(value)
        elif isinstance(value, torch.Tensor):
            found.append(value)
    return found


class _Stream:
    def __init__(self, device=None):
        self.unfinished, self.reading = [], []

    def wait_stream(self, other):
        other.unfinished.clear()

    def record_event(self):
        """Until it is waited for, the copies before it may still be reading their pinned memory."""
        device = SecondDevice.current
        read, self.reading = self.reading, []
        return SimpleNamespace(synchronize=lambda: device.in_flight.difference_update(read))


class SimulatedCuda(SecondDevice):
    """It stands in for ``torch.cuda`` too. With ``tf32``, products of float32 keep ten bits.

    It keeps an account of its memory, which is slow, only if that is given.
    """

    has_float64 = True

    def __init__(self, memory=None, tf32=False):
        super().__init__()
        self.memory, self.counts_memory, self.tf32 = memory or AMPLE, memory is not None, tf32
        self.used = self.peak = 0
        self._storages, self._streams = set(), [_Stream()]
        self._stream = self._streams[0]
        self._pinned, self.in_flight = {}, set()

    def __enter__(self):
        entered = super().__enter__()
        for owner, name, value in (
            (torch, "get_device_module", lambda device=None: self),
            (torch.Tensor, "pin_memory", lambda tensor: self._pin(tensor)),
            (torch.optim.Optimizer, "add_param_group", _with_batched_steps),
            (Held, "record_stream", lambda *_: None),
        ):
            self._context.enter_context(patch.object(owner, name, value))
        return entered

    def _pin(self, tensor):
        """As torch does it, with the strides, and so with all the memory between the values."""
        pinned = torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype)
        storage = pinned.copy_(tensor).untyped_storage()
        assert storage.nbytes() <= 2 * tensor.nbytes, "it pins far more than the block"
        self._pinned[storage._cdata] = pinned
        self.counts["pins"] += 1
        return pinned

    def is_pinned(self, tensor):
        return type(tensor) is not Held and tensor.untyped_storage()._cdata in self._pinned

    def count_copy(self, source, is_upload, non_blocking):
        super().count_copy(source, is_upload, non_blocking)
        if non_blocking and self.is_pinned(source):
            self._stream.reading.append(source.untyped_storage()._cdata)
            self.in_flight.add(source.untyped_storage()._cdata)

    def run(self, operation, args, kwargs):
        if operation is aten.copy_.default and self.is_pinned(args[0]):
            is_read = args[0].untyped_storage()._cdata in self.in_flight
            assert not is_read, "it overwrites pinned memory that is still being copied"
        return super().run(operation, args, kwargs)

    def hold(self, values):
        if self._stream is not self._streams[0]:
            self._stream.unfinished.append(values.untyped_storage()._cdata)
        storage = values.untyped_storage() if self.counts_memory else None
        if storage is not None and storage._cdata not in self._storages:
            self._storages.add(storage._cdata)
            self.used += storage.nbytes()
            weakref.finalize(storage, self._free, storage._cdata, storage.nbytes())
            if self.used > self.memory:
                raise torch.OutOfMemoryError("The simulated device is out of memory.")
            self.peak = max(self.peak, self.used)
        return Held(values)

    def _free(self, key, size):
        self._storages.discard(key)
        self.used -= size

    def check_and_count(self, operation, name, args, tensors):
        super().check_and_count(operation, name, args, tensors)
        if unfinished := [key for stream in self._streams for key in stream.unfinished]:
            read = [t.held.untyped_storage()._cdata for t in tensors if type(t) is Held]
            assert not set(read) & set(unfinished), f"{operation} reads an unfinished copy"

    def compute(self, operation, name, args, options):
        if self.tf32 and name in PRODUCTS:
            args = (*args[:-2], *map(_ten_bits, args[-2:]))
        return operation(*args, **options)

    def Stream(self, device=None):
        assert len(self._streams) == 1, "a further stream would cache memory of its own"
        self._streams.append(_Stream())
        return self._streams[-1]

    def current_stream(self, device=None):
        return self._stream

    @contextmanager
    def stream(self, stream):
        before, self._stream = self._stream, stream
        yield
        self._stream = before

    def mem_get_info(self, device=None):
        return self.memory - self.used, self.memory

    def memory_reserved(self, device=None):
        return self.used

    memory_allocated = memory_reserved

    def max_memory_allocated(self, device=None):
        return self.peak

    def reset_peak_memory_stats(self, device=None):
        self.peak = self.used

    def synchronize(self, device=None):
        pass


def _with_batched_steps(optimizer, group, add=torch.optim.Optimizer.add_param_group):
    given = optimizer.defaults
    assert given.get("fused") is not False or given["foreach"], "fused=False turns foreach off"
    add(optimizer, group)


def _ten_bits(values):
    if values.dtype != torch.float32:
        return values
    return ((values.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def on_the_device():
    """A Trainer's options."""
    strategy = pl.strategies.SingleDeviceStrategy(DEVICE, accelerator=_Accelerator())
    return {"accelerator": "auto", "strategy": strategy, "inference_mode": False}
