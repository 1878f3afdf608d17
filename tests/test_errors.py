from concurrent.futures import ThreadPoolExecutor

import pytest

import tribox_gpu as tb
from tribox_gpu.errors import findings, warn


def test_findings_stop_at_the_first_quiet_listener():
    with pytest.warns(tb.TriboxWarning, match="said"), findings(aloud=True) as outer:
        with findings() as quiet, findings(aloud=True) as inner:
            warn("kept")
        warn("said")
    assert (outer, quiet, inner) == (["said"], ["kept"], ["kept"])


def test_each_thread_has_its_own_findings():
    def work(message):
        with findings() as found:
            warn(message)
        return found

    with findings() as outer, ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, "ab")) == [["a"], ["b"]]
    assert outer == []
