"""Image quality on public data. docs/ct.md says where the files come from."""

import argparse
import functools
import gzip
from pathlib import Path
from typing import Any

import numpy as np

import tribox_gpu as tb
from tribox_gpu.cli import main as tribox
from tribox_gpu.io.figures import save_panels

from .common import degraded, parser, peak_megabytes, publish, seconds

Rows = list[dict[str, Any]]


def brain(flags: argparse.Namespace) -> Rows:
    """Thick slices of the BrainWeb volume."""
    from scipy.ndimage import zoom

    packed = flags.data / "mri/t1_icbm_normal_1mm_pn0_rf0_180x216x180_uint8.bin.gz"
    truth = np.frombuffer(gzip.decompress(packed.read_bytes()), np.uint8).reshape(180, 216, 180).astype(flags.dtype)
    coarse = degraded(truth, (1, 1, 3))
    result = tb.super_resolve(coarse, (1, 1, 3))
    peak, cubic = peak_megabytes(), zoom(coarse, (1, 1, 3), order=3, mode="reflect", grid_mode=True)
    save_panels(flags.out / "brain.png", {"truth": truth[90], "cubic": cubic[90], "restored": result.x[90]}, 0, 255)
    scores = {"SNR, dB": tb.snr_db(truth, result.x), "cubic, dB": tb.snr_db(truth, cubic)}
    return [
        scores | {"iterations": result.iterations, "seconds": result.seconds, "peak MB": peak, "dtype": flags.dtype}
    ]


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


def helsinki(flags: argparse.Namespace) -> Rows:
    """tribox ct with no flags, then Otsu's threshold. For two classes Matthews's correlation is Pearson's."""
    import scipy.io
    import tifffile
    from skimage.filters import threshold_otsu

    rows = []
    for name in ("01a", "05a"):
        stem, output = flags.data / f"htc2022/htc2022_{name}", flags.out / f"htc_{name}.tif"
        taken = seconds(functools.partial(tribox, ["ct", f"{stem}_limited.mat", "-o", str(output), "--force"]))
        image, published = tifffile.imread(output), scipy.io.loadmat(f"{stem}_recon_fbp_seg.mat")["reconFullFbpSeg"]
        score = np.corrcoef((image > threshold_otsu(image)).ravel(), published.ravel())[0, 1]
        rows.append({"scan": name, "shape": image.shape, "Matthews correlation": float(score), "seconds": taken})
    return rows


def main() -> None:
    parts = {part.__name__: part for part in (brain, walnut, helsinki)}
    flags = parser(__doc__, list(parts), quick=False)
    flags.add_argument("folder", type=Path, help="holds data/ and reference/")
    flags.add_argument("--dtype", default="float32", choices=["float32", "float64"], help="of the brain volume")
    given = flags.parse_args()
    given.data, given.walnut_reference = given.folder / "data", given.folder / "reference/walnut256.npz"
    given.out.mkdir(parents=True, exist_ok=True)
    for name in given.only:
        publish(given.out, name, parts[name](given))


if __name__ == "__main__":
    main()
