"""How much memory this process may still take, so that work that cannot fit is refused before it starts.

Compiled code and BLAS may hang or abort when an allocation fails, where Python would raise.
"""

import contextlib
import math
import mmap
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from jaxiv import tuning
from jaxiv.core.numerics import device
from jaxiv.errors import JaxivError

_OWN_GROUPS = "/proc/self/cgroup"
_GROUP_ROOT = "/sys/fs/cgroup"


def _group_limits() -> Iterator[Path]:
    """Yield the files that may hold a limit: those of the process's control group and of each group around it.

    A batch queue limits a job, and runs the process some groups further down. A container shows its own as the root.
    """
    groups = {"": "/", "memory": "/"}  # by controller, which the second version of control groups leaves blank
    with contextlib.suppress(OSError, ValueError):
        for line in Path(_OWN_GROUPS).read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups.update(dict.fromkeys(controllers.split(","), group))
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        innermost = PurePosixPath(groups[controller].lstrip("/"))
        for folder in (innermost, *innermost.parents):
            yield Path(_GROUP_ROOT, controller, folder, file)


def _in_use() -> dict[str, int]:
    """Return the bytes that count against each limit, or zeros where the system does not say."""
    try:
        pages = [int(count) * mmap.PAGESIZE for count in Path("/proc/self/statm").read_text().split()]
    except OSError:
        pages = [0] * 6
    return {"RLIMIT_AS": pages[0], "resident": pages[1], "RLIMIT_DATA": pages[5]}


def room_under_limits() -> float:
    """Return the bytes of address space that `ulimit`, or a batch queue, still allows."""
    if sys.platform == "win32":
        return math.inf
    import resource

    room = math.inf
    for name in ("RLIMIT_AS", "RLIMIT_DATA"):
        limit, _ = resource.getrlimit(getattr(resource, name))
        if limit != resource.RLIM_INFINITY:
            room = min(room, limit - _in_use()[name])
    return room


def available_memory() -> float:
    """Return the least of what the machine, its control groups and the process's own limits leave, in bytes."""
    totals = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows does not say
        totals.append(os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE)
    for path in _group_limits():
        with contextlib.suppress(ValueError, OSError):
            totals.append(int(path.read_text()))
    free = min(totals) - _in_use()["resident"]
    return max(min(free, room_under_limits()), 0)


def room_on_accelerator() -> float:
    """Return the bytes that JAX may still take on the device in use. A CPU has no limit of its own."""
    memory = device.accelerator_memory()
    if memory is None:
        return math.inf
    limit, in_use = memory
    return max(limit - in_use, 0)


def require_memory(nbytes: float, subject: str, advice: str, *, on_device: bool = False) -> None:
    """Refuse work that would not fit. With `on_device` JAX will hold the arrays, so an accelerator needs room too."""
    if nbytes <= tuning.UNCHECKED_BYTES:
        return
    needs = f"{subject} would take {nbytes / 1e9:,.2f} GB of memory"
    room = available_memory()
    if nbytes > room:
        raise JaxivError(f"{needs}, and this process has room for {room / 1e9:,.2f} GB. {advice}")
    room = room_on_accelerator() if on_device else math.inf
    if nbytes > room:
        raise JaxivError(
            f"{needs}, and the accelerator has room for {room / 1e9:,.2f} GB. {advice} "
            "Or set JAX_PLATFORMS=cpu to work in the host's memory."
        )
