"""Known optima and measured scans. All of this needs TRIBOX_SHARED."""

import numpy as np
import pytest
from helpers import PAPER_METHODS, distance

import tribox_gpu as tb

# Parameter type, inner steps, and iterations to a change of 1e-8 for Algorithms 3.1, 3.2, 4.1 and 4.2.
LASSO_COUNTS = [
    ("I", 1, (None, 1063, None, 1063)),
    ("I", 2, (544, 718, 543, 718)),
    ("I", 10, (548, 548, 548, 548)),
    ("II", 1, (534, 1600, 534, 1600)),
    ("II", 2, (540, 972, 541, 972)),
    ("II", 10, (548, 558, 548, 558)),
]
WALNUT = {"angles": "0:360:3", "array": "sinogram120", "bin_width": 0.05, "source_origin": 110, "origin_detector": 190}
NEUTRON = {"beam": "parallel", "angles": "0..360", "axes": "view,bin"}


@pytest.mark.filterwarnings("ignore::tribox_gpu.TriboxWarning")
@pytest.mark.parametrize(("kind", "inner", "counts"), LASSO_COUNTS)
def test_lasso_iteration_counts(shared, kind, inner, counts):
    data = dict(np.load(shared / "reference/lasso.npz"))
    dual, primal_dual = (
        ({"lam": 1.9 / 4}, {"sigma": 1 / 4, "tau": 1}) if kind == "I" else ({"lam": 1 / 4}, {"sigma": 0.5, "tau": 0.5})
    )
    for method, steps, count in zip(PAPER_METHODS, [dual, primal_dual] * 2, counts, strict=True):
        result = tb.fused_lasso(
            data["A"], data["b"], method=method(inner, **steps), stop="change", tol=1e-8, max_iter=5000
        )
        assert result.converged == (count is not None)
        assert result.iterations == pytest.approx(count or 5000, rel=0.01)


def test_lasso_by_default(shared, place):
    data = np.load(shared / "reference/lasso.npz")
    result = tb.fused_lasso(place.put(data["A"]), place.put(data["b"]))
    assert result.objective == pytest.approx(float(data["objective"]), rel=1e-6)


@pytest.fixture(scope="module")
def ct256(shared):
    data = dict(np.load(shared / "reference/ct256.npz"))

    def reconstruct(weight=0.5, unit=1.0, **options):
        geometry = tb.FanBeam(data["angles"], 320, unit * 2048 / 960, unit * 512, unit * 512)
        return tb.reconstruct_ct(np.float32(data["sinogram"]), geometry, (256, 256), unit, unit * weight, **options)

    return reconstruct, data


@pytest.mark.parametrize(("unit", "engine"), [(1.0, "auto"), (1e-3, "matrix"), (50.0, "native")])
def test_ct256_by_default_in_any_unit(ct256, unit, engine):
    reconstruct, data = ct256
    at_700 = []
    result = reconstruct(
        unit=unit,
        engine=engine,
        callback=lambda s: s.iteration <= 700 and at_700.append(distance(unit * s.x, data["minimiser"])),
    )
    assert result.converged
    assert result.iterations <= 1200
    assert distance(unit * result.x, data["minimiser"]) < 2e-3
    assert min(at_700) < 1e-3
    assert result.gap >= result.objective - data["objective"] - 0.01 * (engine != "matrix")
    assert result.gap < 0.1 * result.objective


@pytest.mark.parametrize("weight", [0.05, 5])
def test_ct256_with_other_weights(ct256, weight):
    result = ct256[0](weight)
    assert result.converged
    assert result.iterations <= 1200
    assert distance(result.x, ct256[0](weight, x0=result, tol=2e-5).x) < 2e-3


def test_pdfp_meets_the_papers_rule_when_the_reference_does(ct256):
    assert ct256[0](method="pdfp", stop="change", tol=1e-4).iterations == pytest.approx(943, rel=0.01)
    assert np.abs(tb.shepp_logan(256) - ct256[1]["phantom"]).max() < 1e-6


def test_super_resolution_by_default(shared, monkeypatch):
    data, calls, eigh = np.load(shared / "reference/lrtv.npz"), [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: calls.append(1) or eigh(matrix))
    result = tb.super_resolve(data["low_res"])
    assert distance(result.x, data["minimiser"]) < 2e-3
    assert result.iterations <= len(calls) <= 800
    assert result.objective == pytest.approx(float(data["objective"]), rel=1e-5)


def test_walnut_from_30_views(shared):
    truth = np.load(shared / "reference/walnut256.npz")["image"]
    scan = tb.read_scan(
        shared / "data/walnut/FullSizeSinograms.mat", **WALNUT, offset=5.5, air_bins=50, bin=7, views=30
    )
    fixed, automatic = (tb.reconstruct_ct(*scan, 256, 42.09 / 256, weight) for weight in (0.003, "auto"))
    assert fixed.code_path.startswith("compiled")
    assert tb.snr_db(truth, fixed.x) >= 14.0
    assert tb.snr_db(truth, automatic.x) >= 14.1 - 0.6


@pytest.mark.filterwarnings("ignore:.*masked")
@pytest.mark.parametrize(
    ("file", "settings", "offset"),
    [
        ("walnut/FullSizeSinograms.mat", WALNUT, 5.5),
        ("walnut/FullSizeSinograms.mat", WALNUT | {"array": "sinogram1200", "angles": "0:360:0.3"}, 5.5),
        ("parallel/tooth.h5", {}, 24),
        ("parallel/sinogram_360_neutron_image.tif", NEUTRON, 6),
        ("htc2022/htc2022_ta_full.mat", {}, 0),
    ],
)
def test_measured_offsets(shared, file, settings, offset):
    assert tb.read_scan(shared / "data" / file, **settings)[1].offset == pytest.approx(offset, abs=0.5)


def test_helsinki_file_brings_its_geometry_and_grid(shared, tribox):
    import scipy.io

    folder = shared / "data/htc2022"
    tribox("ct", folder / "htc2022_ta_full.mat", "-o out.npy --fbp")
    published = scipy.io.loadmat(folder / "htc2022_ta_full_recon_fbp.mat")["reconFullFbp"] / 0.1483223
    assert distance(np.load("out.npy"), published) < 0.15
    assert "cannot tell the offset" in tribox(
        "ct", folder / "htc2022_01a_limited.mat", "-o o.npy --fbp --offset auto", status=1
    )


def test_real_images_and_tables(shared, tribox):
    import nibabel

    data = shared / "data"
    tribox("sr", data / "mri/anatomical.nii", "-o fine.nii --factor 1,1,2 --max-iter 10")
    assert nibabel.load("fine.nii").header.get_zooms() == (2, 2, 1)
    tribox("denoise", data / "dicom/CT_small.dcm", "-o ct.npy --weight 0")
    assert np.load("ct.npy").min() == 128 - 1024
    report = tribox("lasso", data / "signals1d/cgh_coriell.csv", "-o a.csv --column Coriell.05296 --group Chromosome")
    assert "159 of 2271 values are missing" in report
    assert "(converged)" in tribox(
        "lasso", data / "signals1d/gasoline_nir.csv", "-o b.csv --response octane --l1-weight 0.01"
    )


@pytest.mark.filterwarnings("ignore:.*masked")
@pytest.mark.parametrize(
    ("file", "settings"),
    [
        ("walnut/FullSizeSinograms.mat", WALNUT | {"bin": 14}),
        ("parallel/tooth.h5", {"rows": 0, "bin": 4}),
        ("parallel/sinogram_360_neutron_image.tif", NEUTRON | {"rings": 11, "bin": 4}),
        ("htc2022/htc2022_01a_limited.mat", {"bin": 5, "offset": 0}),
    ],
)
def test_measured_scans_stop_in_time(shared, file, settings):
    scan, iterates = tb.read_scan(shared / "data" / file, **settings), []
    result = tb.reconstruct_ct(*scan, callback=lambda state: iterates.append(state.x.copy()))
    exact = tb.reconstruct_ct(*scan, weight=result.weight, tol=1e-5).x
    errors = [distance(x, exact) for x in iterates]
    assert errors[-1] < 2e-3
    assert result.iterations <= 2 * next((k for k, error in enumerate(errors, 1) if error < 1e-3), len(errors))
