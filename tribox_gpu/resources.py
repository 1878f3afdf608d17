"""The memory, processor time and disk space that this process may use.

A batch job or a container gets less than the machine has. Its limits are those of its control group (cgroup) and of all
the groups above that, and the process's own resource limits, as `ulimit` sets them.
"""

import errno
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import IO

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# For cgroup versions 2 and 1: the files of the limit and the usage, and the prefix of the totals in memory.stat.
_MEMORY_FILES = (("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"))


def _words(path: Path) -> list[str]:
    """Return the words in a file of the system, or none if it is not there."""
    try:
        return path.read_text().split()
    except OSError:
        return []


def _number(path: Path) -> int | None:
    """Return the number that a file of the system starts with. A limit of "max" or -1 is None."""
    words = _words(path)
    return int(words[0]) if words and words[0].isdecimal() else None


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and of those above it, in both versions of cgroups."""
    yield _CGROUP_ROOT  # which inside a container is its own group
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        root = _CGROUP_ROOT / controller if controllers else _CGROUP_ROOT
        group = PurePosixPath(name.lstrip("/"))
        for part in (group, *group.parents):
            yield root / part


def _memory_left_in_cgroups(own_usage: int) -> Iterator[int]:
    """Yield what is left under each group's limit. Cached files count as free, since the system drops them."""
    for folder in _cgroup_folders("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            limit = _number(folder / limit_file)
            if limit is None:
                continue
            words = _words(folder / "memory.stat")
            statistics = dict(zip(words[::2], words[1::2], strict=False))
            cached = sum(int(statistics.get(f"{prefix}{state}_file", 0)) for state in ("active", "inactive"))
            usage = _number(folder / usage_file)
            yield limit - (own_usage if usage is None else usage - cached)


def _process_limit(name: str) -> int | None:
    """Return one of this process's resource limits, or None if it has none."""
    if sys.platform == "win32":
        return None
    import resource

    limit = resource.getrlimit(getattr(resource, name))[0]
    return None if limit == resource.RLIM_INFINITY else limit


def free_memory() -> int:
    """Return the bytes of host memory that this process can still allocate."""
    import psutil

    usage = psutil.Process().memory_info()
    bounds = [psutil.virtual_memory().available, *_memory_left_in_cgroups(usage.rss)]
    for name, used in (("RLIMIT_AS", usage.vms), ("RLIMIT_DATA", getattr(usage, "data", usage.rss))):
        limit = _process_limit(name)
        if limit is not None:
            bounds.append(limit - used)
    return max(min(bounds), 0)


def _cpu_quotas() -> Iterator[float]:
    """Yield each group's quota of processor time, in cores."""
    for folder in _cgroup_folders("cpu"):
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdecimal() for word in words):
            yield int(words[0]) / int(words[1])


def thread_count() -> int:
    """Return OMP_NUM_THREADS, which job schedulers set too, or else the number of cores that this process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if asked.isdecimal() and int(asked):
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *map(math.ceil, _cpu_quotas())])


def free_disk_space(folder: Path) -> int:
    """Return the bytes that can still be written to a folder."""
    return shutil.disk_usage(folder).free


def reserved_file(size: int, folder: Path | None = None) -> IO[bytes]:
    """Open a temporary file whose disk space is already allocated, or raise OSError.

    A sparse file would take its space only as it is written, when that may be gone. The file has no name, so it also
    vanishes if the process is killed. `folder` is by default that of TMPDIR.
    """
    folder = folder or Path(tempfile.gettempdir())
    if size > free_disk_space(folder):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
    try:
        file.truncate(size)
        _allocate(file, size)
    except OSError:
        with suppress(OSError):
            file.close()
        raise
    return file


def _allocate(file: IO[bytes], size: int) -> None:
    """Allocate a file's blocks, where the system and the file system can."""
    if not size or not hasattr(os, "posix_fallocate"):
        return
    try:
        os.posix_fallocate(file.fileno(), 0, size)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise
