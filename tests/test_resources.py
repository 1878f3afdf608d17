import os
import resource
import shutil
import subprocess
import sys

import numpy as np
import psutil
import pytest

from tribox_gpu import resources
from tribox_gpu.backend import cpu, memmap

GB = 10**9


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """A machine with 64 GB and 8 cores. Returns a function that writes its cgroup files."""
    memory = psutil.virtual_memory()._replace(available=64 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(8)))
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")

    def write(own, files):
        (tmp_path / "own").write_text(own)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def test_a_machine_without_cgroups_gives_all_that_it_has(cgroups):
    assert (resources.free_memory(), resources.thread_count()) == (64 * GB, 8)


def test_the_tightest_group_above_a_job_counts_in_version_2(cgroups, monkeypatch):
    files = {"job/memory.max": 3 * GB, "job/memory.current": 2 * GB, "job/cpu.max": "250000 100000"}
    files["job/memory.stat"] = f"anon {GB}\nactive_file {GB // 4}\ninactive_file {3 * GB // 4}"
    files |= {"job/step/memory.max": "max", "job/step/cpu.max": "max 100000", "other/memory.max": 5}
    cgroups("0::/job/step\n", files)
    assert (resources.free_memory(), resources.thread_count()) == (2 * GB, 3)
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert resources.thread_count() == 5


def test_version_1_has_a_tree_for_each_controller(cgroups):
    files = {"memory/slurm/memory.limit_in_bytes": 4 * GB, "memory/slurm/memory.usage_in_bytes": GB}
    files |= {"memory/slurm/7/memory.limit_in_bytes": 2**63 - 4096, "cpu/cpu.cfs_period_us": 100000}
    files |= {"cpu/cpu.cfs_quota_us": -1, "cpu/a/cpu.cfs_quota_us": 50000, "cpu/a/cpu.cfs_period_us": 100000}
    cgroups("5:pids:/b\n4:memory:/slurm/7\n3:cpu,cpuacct:/a\n0::/\n", files)
    assert (resources.free_memory(), resources.thread_count()) == (3 * GB, 1)


@pytest.mark.parametrize("name", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_what_is_free_under_ulimit_can_be_allocated_and_no_more(name):
    program = (
        f"import resource, numpy as np; from tribox_gpu import resources; resource.setrlimit(resource.{name}, "
        f"({2 * GB}, {2 * GB})); free = resources.free_memory(); np.empty(int(0.95 * free), 'u1'); print(free)"
    )
    assert 0 < int(subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout) < 2 * GB


def test_a_temporary_file_takes_its_space_at_once(tmp_path):
    with resources.reserved_file(2**20, tmp_path) as file:
        assert os.fstat(file.fileno()).st_blocks * 512 >= 2**20
        assert not list(tmp_path.iterdir())
    with pytest.raises(OSError, match="No space"):
        resources.reserved_file(2 * shutil.disk_usage(tmp_path).total, tmp_path)


def test_views_that_fit_neither_memory_nor_disk_are_refused(monkeypatch):
    monkeypatch.setattr(cpu.CpuBackend, "free_memory", lambda self: 8_000_000)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, before[1]))
    try:
        assert memmap.mapped_zeros((250_000,), np.float32).base is None
        with pytest.raises(OSError, match=r"0\.004 GB of space .* set TMPDIR"):
            memmap.mapped_zeros((1_000_000,), np.float32)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
