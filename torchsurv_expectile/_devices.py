"""A GPU's name and memory, and bringing rows to it."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ._errors import InputError

Device = str | torch.device | None
# For a device that cannot tell.
_ASSUMED_MEMORY = 2**31


def device_named(name: Device) -> torch.device | None:
    """The device, if it is there and can compute."""
    if name is None:
        return None
    try:
        probe = torch.ones(1, device=name)
        probe.item()
    except (AssertionError, RuntimeError, ImportError, TypeError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"device {name!r} cannot be used: {reason:.120}. Leave it out to compute on the CPU."
        ) from None
    return probe.device


def _backend(device: torch.device) -> Any:
    """Such as ``torch.cuda``, or None if the device has no streams or cannot tell its memory."""
    try:
        module = torch.get_device_module(device)
    except RuntimeError:
        return None
    return module if hasattr(module, "mem_get_info") and hasattr(module, "Stream") else None


def free_memory(device: torch.device) -> int:
    """The bytes that a device has free, with what torch's allocator holds but does not use."""
    backend = _backend(device)
    if backend is None:
        return _ASSUMED_MEMORY
    free, _ = backend.mem_get_info(device)
    return free + backend.memory_reserved(device) - backend.memory_allocated(device)


@contextmanager
def explaining_memory() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise InputError(
            "The device ran out of memory. The covariates can pass through it in blocks, but some "
            "200 bytes for each row and a few p × p matrices must stay there. Keep x on the host "
            "and name the device, free its memory, or compute on the CPU."
        ) from error


class _Uploader:
    """A device's one stream for copies, and two pinned buffers that its blocks take turns in.

    torch caches memory for each stream apart, and ``pin_memory`` keeps a block's strides, so that a
    block of a matrix in columns would pin nearly all of that matrix.
    """

    def __init__(self, backend: Any, device: torch.device) -> None:
        self._backend, self._device = backend, device
        self.stream = backend.Stream(device)
        self._buffers: deque[tuple[Tensor, Any]] = deque()
        """Each with the event that marks the end of its last copy."""

    @torch.inference_mode(False)  # the buffers outlive a caller that is in that mode
    def send(self, block: Tensor) -> Tensor:
        buffer = None
        if len(self._buffers) > 1:
            buffer, copied = self._buffers.popleft()
            copied.synchronize()
        if buffer is None or len(buffer) < block.nbytes:
            buffer = torch.empty(block.nbytes, dtype=torch.uint8, device="cpu").pin_memory()
        staged = buffer[: block.nbytes].view(block.dtype).view(block.shape).copy_(block.detach())
        with self._backend.stream(self.stream):  # from pinned memory, so that the host can go on
            sent = staged.to(self._device, non_blocking=True)
        self._buffers.append((buffer, self.stream.record_event()))
        return sent


@lru_cache(maxsize=16)
def _uploader(backend: Any, device: torch.device) -> _Uploader:
    return _Uploader(backend, device)


def uploaded(blocks: Sequence[Tensor], device: torch.device) -> Iterator[Tensor]:
    """Each block on the device. The next is on its way while the caller works on this one."""
    is_upload = len(blocks) > 0 and blocks[0].is_cpu and device.type != "cpu"
    backend = _backend(device) if is_upload else None
    if backend is None:
        yield from (block.to(device) for block in blocks)
        return
    uploader, working = _uploader(backend, device), backend.current_stream(device)
    coming = uploader.send(blocks[0])
    for following in [*blocks[1:], None]:
        working.wait_stream(uploader.stream)
        arrived = coming
        arrived.record_stream(working)  # so that its memory is not reused too soon
        if following is not None:
            coming = uploader.send(following)
        yield arrived
