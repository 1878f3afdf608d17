"""Image quality on public data. docs/ct.md says where the files come from."""

import argparse
import functools
import gzip
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import tribox_gpu as tb
from tribox_gpu.cli import main as tribox
from tribox_gpu.io.figures import save_panels
from tribox_gpu.io.images import read_image

from .common import degraded, mr_image, parser, peak_megabytes, publish, seconds
from .left_out import CASES, prediction_db

Rows = list[dict[str, Any]]
DISCS = ("01a", "05a", "04b", "06c", "07b", "07c")
KNOWN = ["--support", "fit", "--one-material"]


def _brain_volume(flags: argparse.Namespace) -> np.ndarray:
    packed = flags.data / "mri/t1_icbm_normal_1mm_pn0_rf0_180x216x180_uint8.bin.gz"
    return np.frombuffer(gzip.decompress(packed.read_bytes()), np.uint8).reshape(180, 216, 180).astype(flags.dtype)


def _cubic(image: np.ndarray, factors: Any) -> np.ndarray:
    from scipy.ndimage import zoom

    return zoom(image, factors, order=3, mode="reflect", grid_mode=True)


def _noisy(image: np.ndarray, deviation: float, seed: int = 0) -> np.ndarray:
    return image + deviation * np.random.default_rng(seed).standard_normal(image.shape, image.dtype)


def _scores(truth: np.ndarray, result: tb.Result, cubic: np.ndarray) -> dict[str, Any]:
    scores = {"SNR, dB": f"{tb.snr_db(truth, result.x):.2f}", "cubic, dB": f"{tb.snr_db(truth, cubic):.2f}"}
    return scores | {name: getattr(result, name) for name in ("weight", "rank_weight", "iterations", "seconds")}


def brain(flags: argparse.Namespace) -> Rows:
    """Thick slices of the BrainWeb volume, at the paper's weights."""
    truth = _brain_volume(flags)
    result = tb.super_resolve(coarse := degraded(truth, (1, 1, 3)), (1, 1, 3))
    peak, cubic = peak_megabytes(), _cubic(coarse, (1, 1, 3))
    save_panels(flags.out / "brain.png", {"truth": truth[90], "cubic": cubic[90], "restored": result.x[90]}, 0, 255)
    return [_scores(truth, result, cubic) | {"peak MB": peak, "dtype": flags.dtype}]


def noise(flags: argparse.Namespace) -> Rows:
    """The BrainWeb slice at half its resolution, with and without the low-rank term."""
    truth, rows = mr_image(flags.data / "mri/BrainT1Slice.png")[:216, :180], []
    for deviation in (0, 2, 5, 20):
        coarse = _noisy(degraded(truth), deviation)
        alone = tb.super_resolve(coarse, rank_weight=0, tv_weight="auto")
        sweep = (
            tb.super_resolve(coarse, 2, 1.0, 0, k * float(np.mean(alone.weight or 0))).x for k in (0.3, 0.6, 1, 1.7, 3)
        )
        tv = {
            "TV alone": f"{tb.snr_db(truth, alone.x):.2f}",
            "best TV": f"{max(tb.snr_db(truth, x) for x in sweep):.2f}",
        }
        both = tb.super_resolve(coarse, rank_weight="auto", tv_weight="auto")
        rows.append({"noise": deviation} | tv | _scores(truth, both, _cubic(coarse, 2)))
    return rows


def search(flags: argparse.Namespace) -> Rows:
    """The time of a call that chooses its weights, over that of one that is given them."""
    truth, rows = mr_image(flags.data / "mri/BrainT1Slice.png")[:216, :180], []
    for deviation in (2, 5, 20):
        sharpen = functools.partial(tb.super_resolve, _noisy(degraded(truth), deviation), 2, 1.0)
        smooth = functools.partial(tb.denoise_tv, _noisy(truth, deviation))
        sharp, smoothed = sharpen("auto", "auto"), smooth("auto")
        costs = {
            "super-resolution": _cost(sharpen, [sharp.rank_weight, sharp.weight]),
            "denoising": _cost(smooth, [smoothed.weight]),
        }
        rows.append({"noise": deviation} | costs)
    return rows


def _cost(solve: Callable[..., tb.Result], weights: list[Any]) -> float:
    searching, given = functools.partial(solve, *["auto"] * len(weights)), functools.partial(solve, *weights)
    return float(np.median([seconds(searching) / seconds(given) for _ in range(5)]))


def fusion(flags: argparse.Namespace) -> Rows:
    """Three orthogonal scans of the BrainWeb volume with 4 mm slices and noise of 2: still, and moved and shaded."""
    from scipy.ndimage import affine_transform
    from scipy.spatial.transform import Rotation

    truth, factors = _brain_volume(flags), 1 + 3 * np.eye(3, dtype=int)
    centre, moves = (np.array(truth.shape) - 1) / 2, np.tile(np.eye(4), (3, 1, 1))
    moves[1:, :3, :3] = Rotation.from_rotvec([(2, -1, 3), (-4, 5, 3)], degrees=True).as_matrix()
    moves[1:, :3, 3] = centre + np.array([(3, -2, 2), (-4, 3, 1)]) - moves[1:, :3, :3] @ centre
    ramps = 1 + 0.25 * (np.indices(truth.shape, np.float32) / centre[:, None, None, None] - 1)
    moved = [
        truth,
        *((affine_transform(truth, moves[k], mode="grid-constant") * ramps[k]).astype(truth.dtype) for k in (1, 2)),
    ]
    affines = [np.block([[np.diag(own), (own[:, None] - 1) / 2], [np.eye(4)[3]]]) for own in factors]
    rows: Rows = []
    for name, volumes, true in (("still", [truth] * 3, [np.eye(4)] * 3), ("moved and shaded", moved, moves)):
        scans = [_noisy(degraded(volumes[k], factors[k], 0), 2, k) for k in range(3)]
        mean, result = np.mean(list(map(_cubic, scans, factors)), axis=0), tb.fuse_scans(scans, affines, 1)
        assert result.affine is not None and result.motion is not None
        result.x = affine_transform(result.x, np.linalg.inv(result.affine), output_shape=truth.shape, order=0)
        errors = np.linalg.solve(np.array(true), np.array(result.motion))
        shifts = np.linalg.norm(errors[:, :3, :3] @ centre + errors[:, :3, 3] - centre, axis=1)
        turns = np.rad2deg(Rotation.from_matrix(errors[:, :3, :3]).magnitude())
        rows.append(
            {"scans": name, **_scores(truth, result, mean), "off, mm": shifts.max(), "off, degrees": turns.max()}
        )
        print(rows[-1], flush=True)
    panels = {"truth": truth[90], "mean of cubics": mean[90], "fused": result.x[90]}
    save_panels(flags.out / "fusion.png", panels, 0, 255)
    return rows


def patients(flags: argparse.Namespace) -> Rows:
    """The command on two real scans of a subject, against cubic interpolation of the first."""
    from scipy.ndimage import affine_transform

    rows, folder = [], flags.data / "thick-slices"
    for name, case in CASES.items():
        output, first = flags.out / f"{name}.nii", read_image(folder / case.scans[0])
        words = ["sr", *(str(folder / scan) for scan in case.scans), "-o", str(output), "--voxel-size=1", "--force"]
        taken = seconds(functools.partial(tribox, words + ([f"--mask={folder / case.mask}"] if case.mask else [])))
        fused, left_out = read_image(output), read_image(folder / case.left_out)
        assert first.affine is not None and fused.affine is not None
        to_first = np.linalg.solve(first.affine, fused.affine)
        cubic = affine_transform(first.values.astype("f4"), to_first, output_shape=fused.values.shape, mode="nearest")
        scores = [f"{prediction_db(volume, fused.affine, left_out, case):.2f}" for volume in (cubic, fused.values)]
        rows.append({"subject": name, "cubic, dB": scores[0], "fused, dB": scores[1], "seconds": taken})
    return rows


def fluorescence(flags: argparse.Namespace) -> Rows:
    """One frame each, against the mean of fifty."""
    rows = []
    for path in sorted((flags.data / "microscopy").glob("*_raw.png")):
        image, truth = (read_image(Path(str(path).replace("_raw", end))).values.astype("f4") for end in ("_raw", "_gt"))
        result = tb.denoise_tv(image, "auto")
        best = max(tb.snr_db(truth, tb.denoise_tv(image, weight, tol=3e-3).x) for weight in np.geomspace(2, 50, 13))
        rows.append(
            {"image": path.stem, "automatic, dB": f"{tb.snr_db(truth, result.x):.2f}", "best, dB": f"{best:.2f}"}
        )
    return rows


def cone(flags: argparse.Namespace) -> Rows:
    """30 views of the cone-beam walnut against the FDK of all, within 120 voxels of the axis."""
    given = f"ct {flags.data}/cone/walnut_cone.npz --beam cone --bin-width 0.4 --source-origin 210.66 "
    given += "--origin-detector 343.08 --angles 0..360 --air-bins 6 --force"
    volumes, rows, inside = {}, [], np.hypot(*np.indices((256, 256)) - 127.5) <= 120
    for name, more in (("FDK of all", "--fbp"), ("FDK of 30", "--fbp --views 30"), ("TV of 30", "--views 30")):
        output = flags.out / f"cone_{name.replace(' ', '_')}.npy"
        taken = seconds(functools.partial(tribox, [*given.split(), *more.split(), "-o", str(output)]))
        volumes[name] = np.load(output)[:, inside]
        rows.append({"volume": name, "seconds": taken})
        if len(volumes) > 1:
            pair = (volumes["FDK of all"], volumes[name])
            rows[-1] |= {"SNR, dB": tb.snr_db(*pair), "middle, dB": tb.snr_db(*(v[127:129].mean(axis=0) for v in pair))}
    return rows


def walnut(flags: argparse.Namespace) -> Rows:
    """30 views, against a reconstruction from 300 views of the other scan."""
    truth = np.load(flags.walnut_reference)["image"]
    scan = tb.read_scan(
        flags.data / "walnut/FullSizeSinograms.mat", array="sinogram120", angles="0:360:3", bin_width=0.05,
        source_origin=110, origin_detector=190, offset=5.5, air_bins=50, bin=7, views=30,
    )  # fmt: skip
    weights: list[Any] = [0.0003, 0.001, 0.003, 0.01, 0.03, "auto"]
    results = {weight: tb.reconstruct_ct(*scan, 256, 42.09 / 256, weight) for weight in weights}
    panels = {"reference": truth, "FBP": tb.fbp(*scan, 256, 42.09 / 256), "weight 0.003": results[0.003].x}
    save_panels(flags.out / "walnut.png", panels | {"automatic weight": results["auto"].x}, 0, 0.055)
    return [
        {"asked": asked, "weight": r.weight, "SNR, dB": f"{tb.snr_db(truth, r.x):.2f}", "iterations": r.iterations}
        for asked, r in results.items()
    ]


def _helsinki_run(flags: argparse.Namespace, scan: str, name: str, *more: str) -> tuple[np.ndarray, float]:
    import tifffile

    output = flags.out / f"htc_{name}.tif"
    command = ["ct", f"{flags.data}/htc2022/htc2022_{scan}.mat", "-o", str(output), "--force", *more]
    taken = seconds(functools.partial(tribox, command))
    return tifffile.imread(output), taken


def _segmentation(flags: argparse.Namespace, scan: str) -> np.ndarray:
    import scipy.io

    name = f"htc2022_{scan.removesuffix('_limited')}_recon_fbp_seg.mat"
    return scipy.io.loadmat(flags.data / "htc2022" / name)["reconFullFbpSeg"] > 0


def helsinki(flags: argparse.Namespace) -> Rows:
    """tribox ct, then Otsu's threshold. For two classes Matthews's correlation is Pearson's."""
    from skimage.filters import threshold_otsu

    cases: list[tuple[str, str, list[str]]] = [(f"{name}_limited", name, []) for name in DISCS]
    for span, first in itertools.product((40, 30), (0, 110, 220)):  # the views are half a degree apart
        cases.append(("ta_full", f"ta_{first}_to_{first + span}", ["--views", f"{2 * first}:{2 * (first + span) + 1}"]))
    rows: Rows = []
    panels = {}
    for scan, name, views in cases:
        rows.append({"scan": name})
        for kind, more in (("plain", []), ("known", KNOWN))[flags.skip_plain :]:
            image, taken = _helsinki_run(flags, scan, f"{name}_{kind}", *views, *more)
            score = np.corrcoef((image > threshold_otsu(image)).ravel(), _segmentation(flags, scan).ravel())[0, 1]
            rows[-1] |= {kind: float(score), f"{kind}, s": taken}
            panels[name] = image
    save_panels(flags.out / "helsinki.png", {name: panels[name] for name in DISCS}, 0, 0.05)
    return rows


def cupping(flags: argparse.Namespace) -> Rows:
    """On the full scan ta: how much brighter the acrylic is near the rim than in the inner half."""
    from scipy.ndimage import binary_erosion, binary_fill_holes, distance_transform_edt

    acrylic, rows = _segmentation(flags, "ta_full"), []
    depth, even = distance_transform_edt(binary_fill_holes(acrylic)), binary_erosion(acrylic, iterations=5)
    rim, inner = even & (depth < 0.1 * depth.max()), even & (depth > 0.5 * depth.max())
    for name, more in (("plain", []), ("hardening", ["--hardening", "auto"]), ("known", KNOWN)):
        image, taken = _helsinki_run(flags, "ta_full", f"ta_{name}", *more)
        rows.append(
            {
                "flags": " ".join(more),
                "cupping, %": 100 * float(image[rim].mean() / image[inner].mean() - 1),
                "seconds": taken,
            }
        )
    return rows


def main() -> None:
    parts = {
        part.__name__: part
        for part in (brain, noise, search, fusion, patients, fluorescence, walnut, cone, helsinki, cupping)
    }
    flags = parser(__doc__, list(parts), quick=False)
    flags.add_argument("folder", type=Path, help="holds data/ and reference/")
    flags.add_argument("--dtype", default="float32", choices=["float32", "float64"], help="of the brain volume")
    flags.add_argument("--skip-plain", action="store_true", help="leave out the Helsinki runs without priors")
    given = flags.parse_args()
    given.data, given.walnut_reference = given.folder / "data", given.folder / "reference/walnut256.npz"
    given.out.mkdir(parents=True, exist_ok=True)
    for name in given.only:
        publish(given.out, name, parts[name](given))


if __name__ == "__main__":
    main()
