"""How many CPUs this process may use. os.cpu_count() is the host's number, also inside a container."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def _quotas(root: Path) -> Iterator[float]:
    """Those of this process's cgroups and of all above them, in versions 2 and 1."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = Path(name.lstrip("/"))
        for part in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                folder = root / "sys/fs/cgroup" / controllers / part
                quota, period = map(int, " ".join((folder / file).read_text() for file in files).split())
                if quota > 0:
                    yield quota / period


def usable_cpus(root: Path = Path("/")) -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        count = min([count, *map(math.ceil, _quotas(root))])
    return count


def compute_threads() -> int:
    wanted = os.environ.get("OMP_NUM_THREADS", "")  # as for torch
    return int(wanted) if wanted.isdigit() and int(wanted) else usable_cpus()
