import ast
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import tribox_gpu as tb
from tribox_gpu.diagnostics import collect_diagnostics, format_indices, warn

ROOT = Path(__file__).parent.parent


def codes(diagnostics):
    return [diagnostic.code for diagnostic in diagnostics]


def test_diagnostics_stop_at_the_first_collector_that_does_not_propagate():
    with pytest.warns(tb.TriboxWarning, match="shown") as caught, collect_diagnostics(propagate=True) as outer:
        with collect_diagnostics() as quiet, collect_diagnostics(propagate=True) as inner:
            warn("inner", "hidden")
        warn("outer", "shown", count=3)
    assert [codes(outer), codes(quiet), codes(inner)] == [["outer"], ["inner"], ["inner"]]
    assert [warning.message.diagnostic.fields for warning in caught] == [{"count": 3}]
    assert caught[0].filename == __file__


def test_each_thread_has_its_own_collectors():
    def work(code):
        with collect_diagnostics() as diagnostics:
            warn(code, "")
        return codes(diagnostics)

    with collect_diagnostics() as outer, ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, "ab")) == [["a"], ["b"]]
    assert outer == []


def test_a_result_lists_the_diagnostics_of_the_whole_call():
    geometry = tb.ParallelBeam(np.linspace(0, np.pi, 30, endpoint=False), bins=24)
    sinogram = np.tile(np.sqrt(16**2 - geometry.positions() ** 2), (30, 1))  # a disc of radius 16
    with pytest.warns(tb.TriboxWarning) as caught:
        result = tb.reconstruct_ct(sinogram, geometry, weight=0.1, max_iter=2)
    assert codes(result.diagnostics) == ["truncation", "not_converged"]
    assert result.diagnostics[1].fields["iterations"] == 2
    assert result.diagnostics == [warning.message.diagnostic for warning in caught]
    assert pickle.loads(pickle.dumps(result)).diagnostics == result.diagnostics
    assert tb.denoise_tv(np.eye(4)).diagnostics == []


def test_what_a_worker_finds_reaches_the_report_of_a_stack(tmp_path):
    settings = {"beam": "parallel", "angles": "0:180", "axes": "view,row,bin", "data": "integrals", "offset": 0}
    geometry = tb.ParallelBeam(np.linspace(0, np.pi, 30, endpoint=False), bins=24)
    sinogram = tb.Projector(geometry)(tb.Blur((24, 24))(tb.shepp_logan(24)))
    with pytest.warns(tb.TriboxWarning):
        report = tb.reconstruct_stack(sinogram[:, None], tmp_path / "out.zarr", weight=0.1, max_iter=2, **settings)
    assert "not_converged" in codes(report.diagnostics)


def test_the_manual_lists_each_code_with_its_fields():
    emitted = {}
    for path in ROOT.glob("tribox_gpu/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "warn":
                emitted.setdefault(node.args[0].value, set()).update(keyword.arg for keyword in node.keywords)
    rows = re.findall(r"^\| `(\w+)` \|(.*?)\|", (ROOT / "docs/diagnostics.md").read_text("utf-8"), re.MULTILINE)
    assert {code: set(re.findall(r"\w+", fields)) for code, fields in rows} == emitted


def test_long_lists_of_indices_are_cut_short():
    assert format_indices(np.array([3, 50, 51, 52])) == "3, 50 to 52"
    assert format_indices(np.arange(0, 40, 2)) == "0, 2, 4, 6, 8, 10, 12, 14, ..."
