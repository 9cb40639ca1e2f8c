"""The CPUs and the memory that this process may use. The system gives the host's, also inside a container."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

_ASSUMED_MEMORY = 8 << 30  # where the system does not say


def _limits(root: Path, controller: str, files_in_1: Sequence[str], file_in_2: str) -> Iterator[list[int]]:
    """The numbers in those files of this process's cgroups, and of all above them, in versions 1 and 2."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        files, group = files_in_1 if controllers else (file_in_2,), Path(name.lstrip("/"))
        for part in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                folder = root / "sys/fs/cgroup" / controllers / part
                numbers = [int(word) for file in files for word in (folder / file).read_text().split()]
                if numbers and numbers[0] > 0:
                    yield numbers


def usable_memory(root: Path = Path("/")) -> int:
    """Bytes."""
    size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else _ASSUMED_MEMORY
    with suppress(OSError, ValueError):
        size = min([size, *(limit for (limit,) in _limits(root, "memory", ["memory.limit_in_bytes"], "memory.max"))])
    return size


def usable_cpus(root: Path = Path("/")) -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quotas = _limits(root, "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"], "cpu.max")
        count = min([count, *(math.ceil(quota / period) for quota, period in quotas)])
    return count


def compute_threads() -> int:
    wanted = os.environ.get("OMP_NUM_THREADS", "")  # as for torch
    return int(wanted) if wanted.isdigit() and int(wanted) else usable_cpus()
