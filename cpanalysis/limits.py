"""Limits on order, size and memory, so that a job too large is refused quickly rather than killed."""

import math
import os
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from cpanalysis.wording import by

__all__ = [
    "MAX_ENTRIES",
    "MAX_EXPANSION",
    "MAX_ORDER",
    "LimitError",
    "fits_in_memory",
    "memory_limit",
    "require_memory",
    "require_order",
]

MAX_ORDER = 32
"""The largest number of modes that a tensor or a model may have."""

MAX_ENTRIES = 10**12
"""The most entries of a dense array in a file, even one that is read in chunks."""

MAX_EXPANSION = 10**4
"""How many times larger than its file an array may be, if it does not fit in memory."""

_OVERRIDE = "CPANALYSIS_MAX_MEMORY"
_NEGLIGIBLE = 32 * 10**6  # less than the interpreter itself holds: not worth asking the system about
_BLAS_BUFFERS = 80 * 10**6  # NumPy and SciPy each bring an OpenBLAS, which maps 34 MB at its first large product
_ARROW_LIBRARIES = 230 * 10**6  # what Arrow maps as it is imported, with pandas, which it imports in turn
_PREFIXES = "kMGTPE"
_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\+?\d{1,2})?)\s*(?:([kmgtpe])(i)?)?b?\s*", re.IGNORECASE)
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


class LimitError(ValueError):
    """A job exceeds a limit on order, size or memory."""


def require_order(order: int) -> None:
    """Refuse more than `MAX_ORDER` modes, with a `LimitError`.

    Args:
        order: The number of modes.

    Example:
        >>> require_order(3)
    """
    if order > MAX_ORDER:
        raise LimitError(f"{order} modes are more than the limit of {MAX_ORDER}")


def require_entries(shape: tuple[int, ...]) -> None:
    """Refuse a dense array of more than `MAX_ENTRIES` entries."""
    if math.prod(shape) > MAX_ENTRIES:
        raise LimitError(f"it declares a {by(shape)} array, which is over the limit of {MAX_ENTRIES:,} entries")


def require_backing(shape: tuple[int, ...], declared: int, stored: int) -> None:
    """Refuse an array of `declared` bytes that is more than `MAX_EXPANSION` times the bytes `stored` for it."""
    if declared > MAX_EXPANSION * stored:
        raise LimitError(
            f"it declares a {by(shape)} array of {_in_units(declared)} but holds only {_in_units(stored)}, so most of "
            f"it was never written; the limit for an array too large for memory is {MAX_EXPANSION:,} times its file"
        )


def require_memory(nbytes: float, what: str) -> None:
    """Refuse to go on, with a `LimitError`, if something needs too much memory.

    Args:
        nbytes: The bytes that it needs.
        what: A noun phrase for the message.

    Example:
        >>> require_memory(8 * 100**2, "the dense Hessian")
    """
    if not fits_in_memory(nbytes):
        origin = f"set by {_OVERRIDE}" if os.environ.get(_OVERRIDE) else f"free now; {_OVERRIDE} overrides it"
        raise LimitError(
            f"{what} needs {_in_units(nbytes)} of memory, but the limit is {_in_units(memory_limit())} ({origin})"
        )


def fits_in_memory(nbytes: float) -> bool:
    """Return whether more memory can be allocated.

    Args:
        nbytes: The number of bytes.

    Returns:
        True if they are within `memory_limit()`.

    Example:
        >>> fits_in_memory(1e30)
        False
    """
    if nbytes <= _NEGLIGIBLE and not os.environ.get(_OVERRIDE):
        return True
    return nbytes <= memory_limit()


def memory_limit() -> int:
    """Find how much memory this process may still allocate.

    Returns:
        The number of bytes, or the value of CPANALYSIS_MAX_MEMORY if that is set.

    Example:
        >>> memory_limit() > 0
        True
    """
    if setting := os.environ.get(_OVERRIDE):
        return _parse_size(setting)
    return max(0, min(*_system_room(), *_address_room(), *_cgroup_room(), sys.maxsize))


def prepare_address_space(*, for_arrow: bool = False) -> None:
    """Under `ulimit -v`, see that the libraries get their room or are refused it now, since they fail badly later.

    OpenBLAS retries for ever if it cannot map its buffer, so it is served first. Arrow's own allocator would reserve
    up to 1 GB that it never uses, so Arrow is told to use the system's.
    """
    if not list(_address_room()):
        return
    _claim_blas_buffers()
    if for_arrow and "pyarrow" not in sys.modules:
        _require_address_space(_ARROW_LIBRARIES, "the reader of text and tables")
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


@cache
def _claim_blas_buffers() -> None:
    import numpy as np
    from scipy.linalg.blas import dgemm

    _require_address_space(_BLAS_BUFFERS, "the linear algebra")
    square = np.ones((128, 128))  # smaller products are made without the buffer
    dgemm(1.0, square, square @ square)


def _require_address_space(nbytes: int, what: str) -> None:
    if (room := max(0, min(_address_room()))) < nbytes:
        raise LimitError(
            f"{what} needs {_in_units(nbytes)} of address space, but `ulimit -v` leaves only {_in_units(room)}"
        )


def _parse_size(setting: str) -> int:
    match = _SIZE.fullmatch(setting)
    if not match:
        raise ValueError(f"{_OVERRIDE} is {setting!r}, which is not a size such as 8GB or 512MiB")
    number, prefix, binary = match.groups()
    power = _PREFIXES.lower().index(prefix.lower()) + 1 if prefix else 0
    return int(float(number) * (1024 if binary else 1000) ** power)


def _in_units(nbytes: float) -> str:
    if nbytes < 1000:
        return f"{nbytes:.0f} bytes"
    if nbytes >= 1e21:
        return "more than 1000 EB"
    power = min(int(math.log10(nbytes * 1.0005)) // 3, len(_PREFIXES))  # 999.9 kB rounds to 1 MB
    return f"{nbytes / 1000**power:.3g} {_PREFIXES[power - 1]}B"


def _system_room() -> Iterator[int]:
    """The machine's available memory."""
    import psutil

    yield psutil.virtual_memory().available


def _address_room() -> Iterator[int]:
    """What `ulimit -v` leaves, if it is set."""
    if sys.platform == "linux":
        import resource

        address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
        if address_space != resource.RLIM_INFINITY:
            import psutil

            yield address_space - psutil.Process().memory_info().vms


def _cgroup_room() -> Iterator[int]:
    """What is left in each control group above this process: a container's or a batch job's limit."""
    try:
        memberships = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in memberships:
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                yield from _room_in(_CGROUP_ROOT / level, "memory.max", "memory.current", "")
            elif "memory" in controllers.split(","):
                folder = _CGROUP_ROOT / "memory" / level
                yield from _room_in(folder, "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")


def _room_in(folder: Path, limit_file: str, usage_file: str, prefix: str) -> Iterator[int]:
    """The room in one group, if it has a limit. Cached files count as room: the kernel gives them up."""
    try:
        room = int((folder / limit_file).read_text()) - int((folder / usage_file).read_text())
        counters = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except (OSError, ValueError):  # no such group, or the limit is "max"
        return
    yield room + sum(int(counters.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))
