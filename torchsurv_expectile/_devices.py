"""A GPU's name and memory, and bringing rows to it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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


def uploaded(blocks: Sequence[Tensor], device: torch.device) -> Iterator[Tensor]:
    """Each block on the device. The next is on its way while the caller works on this one."""
    is_upload = len(blocks) > 0 and blocks[0].is_cpu and device.type != "cpu"
    backend = _backend(device) if is_upload else None
    if backend is None:
        yield from (block.to(device) for block in blocks)
        return
    copying, working = backend.Stream(device), backend.current_stream(device)

    def send(block: Tensor) -> Tensor:
        with backend.stream(copying):  # only a copy from pinned memory lets the host go on
            return block.pin_memory().to(device, non_blocking=True)

    coming = send(blocks[0])
    for following in [*blocks[1:], None]:
        working.wait_stream(copying)
        arrived = coming
        arrived.record_stream(working)  # so that its memory is not reused too soon
        if following is not None:
            coming = send(following)
        yield arrived
