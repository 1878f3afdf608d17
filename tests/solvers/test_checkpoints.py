import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import PAPER_METHODS, distance, small_scan
from scipy.sparse.linalg import aslinearoperator

import tribox_gpu as tb
from tribox_gpu.solvers import loop

GEOMETRY, TRUTH, SINOGRAM = small_scan()
RAMP = (np.arange(42.0).reshape(6, 7) * 7) % 11
SOLVES = {
    "ct": lambda **k: tb.reconstruct_ct(SINOGRAM, GEOMETRY, 16, 1.0, 0.2, engine="native", **k),
    "ct, automatic weight": lambda **k: tb.reconstruct_ct(SINOGRAM, GEOMETRY, 16, 1.0, engine="native", **k),
    "sr": lambda **k: tb.super_resolve(RAMP, **k),
    "lasso": lambda **k: tb.fused_lasso(RAMP, RAMP[:, 0], **k),
    "denoise": lambda **k: tb.denoise_tv(RAMP, 2, **k),
    **{
        kind.__name__: lambda kind=kind, **k: tb.fused_lasso(RAMP, RAMP[:, 0], method=kind(2), **k)
        for kind in PAPER_METHODS
    },
}


def test_20_iterations_a_new_process_and_20_more_equal_40(tmp_path):
    script = (
        "from solvers.test_checkpoints import *\n"
        "for k, s in SOLVES.items(): s(tol=0, max_iter=20, checkpoint=sys.argv[1] + k)"
    )
    subprocess.run([sys.executable, "-c", script, f"{tmp_path}/"], cwd=Path(__file__).parents[1], check=True)
    for name, solve in SOLVES.items():
        seen = []
        resumed = solve(
            tol=0, max_iter=40, checkpoint=tmp_path / name, callback=lambda s, seen=seen: seen.append(s.iteration)
        )
        straight = solve(tol=0, max_iter=40)
        assert seen == list(range(21, 41))
        assert np.array_equal(resumed.x, straight.x), name
        assert np.array_equal(resumed.history["objective"], straight.history["objective"])


@pytest.mark.parametrize("name", SOLVES)
def test_resuming_between_checks_and_across_devices(name, place, tmp_path):
    for first, second in (("cpu", place.name), (place.name, "cpu")):
        path = tmp_path / f"from {first[:3]}"
        SOLVES[name](tol=0, max_iter=17, checkpoint=path, device=first)
        resumed = SOLVES[name](tol=0, max_iter=43, checkpoint=path, device=second)
        limit = 0 if place.name == "cpu" else 1e-3
        assert distance(resumed.x, SOLVES[name](tol=0, max_iter=43, device=first).x) <= limit


def test_a_finished_run_is_not_repeated_unless_the_tolerance_is_tighter(tmp_path):
    first, again = (SOLVES["ct"](checkpoint=tmp_path / "run") for _ in range(2))
    assert (again.converged, again.iterations) == (True, first.iterations)
    assert np.array_equal(first.x, again.x)
    assert SOLVES["ct"](checkpoint=tmp_path / "run", tol=1e-4).iterations > first.iterations


def test_periodic_saves_survive_a_crash_and_a_failed_save_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "SAVE_SECONDS", 0)
    with pytest.raises(ZeroDivisionError):
        SOLVES["ct"](checkpoint=tmp_path / "run", callback=lambda state: 1 / (state.iteration - 25))
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", lambda file, **arrays: file.write(b"half") / 0)
        with pytest.raises(ZeroDivisionError):
            SOLVES["ct"](checkpoint=tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert SOLVES["ct"](checkpoint=tmp_path / "run", tol=0, max_iter=0).iterations == 20


def test_another_problem_or_method_is_refused(tmp_path):
    def run(A=RAMP, b=RAMP[:, 0], weight=0.2, **options):
        return tb.fused_lasso(aslinearoperator(A), b, weight, tol=0, max_iter=5, checkpoint=tmp_path / "run", **options)

    run()
    for change in ({"A": RAMP[::-1]}, {"b": RAMP[:, 1]}, {"b": np.float32(RAMP[:, 0])}, {"weight": 0.3}):
        with pytest.raises(ValueError, match="another problem"):
            run(**change)
    with pytest.raises(ValueError, match="from the method auto"):
        run(method="pdfp")
    assert run().iterations == 5


def test_damage_is_refused_and_left_alone(tmp_path):
    SOLVES["ct"](tol=0, max_iter=5, checkpoint=(path := tmp_path / "run.npz"))
    good, middle = path.read_bytes(), path.stat().st_size // 3
    for bad in (
        b"",
        b"text",
        good[:middle],
        good[:middle] + bytes(byte ^ 1 for byte in good[middle:][:400]) + good[middle + 400 :],
    ):
        path.write_bytes(bad)
        with pytest.raises(ValueError, match="damaged"):
            SOLVES["ct"](checkpoint=path)
        assert path.read_bytes() == bad
    for header, message in ((np.array({}, object), "damaged"), (json.dumps({"format": 99}), "format 99")):
        np.savez(path, header=header)
        with pytest.raises(ValueError, match=message):
            SOLVES["ct"](checkpoint=path)
