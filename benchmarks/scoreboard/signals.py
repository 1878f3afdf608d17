"""The rows of denoising and of the fused lasso."""

import csv
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import tribox_gpu as tb
from tribox_gpu.io.images import read_image

from .table import Case, Trial

_LEFT_OUT_EVERY = 5  # rows of a table
_ADDED_NOISE = 0.1  # of an image's standard deviation


def _denoising(noisy_file: Path, truth: np.ndarray) -> Trial:
    def score(output: Path) -> float:
        return tb.snr_db(truth, np.load(output))

    noisy = read_image(noisy_file).values.astype(np.float32)
    return Trial(["denoise", noisy_file], ".npy", score, tb.snr_db(truth, gaussian_filter(noisy, 1.0)), "--weight")


def _confocal(sample: str, shared: Path, folder: Path) -> Trial:
    """One frame, against the mean of fifty."""
    stem = shared / f"data/microscopy/Confocal_{sample}_1"
    return _denoising(Path(f"{stem}_raw.png"), read_image(Path(f"{stem}_gt.png")).values.astype(np.float32))


def _added_noise(file: str, shared: Path, folder: Path) -> Trial:
    """For a measured image with no cleaner twin: white noise is added, and the image itself is the truth."""
    truth = read_image(shared / "data" / file).values.astype(np.float32)
    noise = np.random.default_rng(0).standard_normal(truth.shape, np.float32)
    np.save(folder / "noisy.npy", truth + _ADDED_NOISE * truth.std() * noise)
    return _denoising(folder / "noisy.npy", truth)


def _read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def _write_rows(path: Path, rows: list[dict[str, str]]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def _column(rows: list[dict[str, str]], name: str) -> np.ndarray:
    return np.array([float(row[name] or "nan") for row in rows])


def _copy_number(file: str, column: str, shared: Path, folder: Path) -> Trial:
    """Some probes are blanked, and predicted."""
    rows = _read_rows(shared / "data/signals1d" / file)
    values = _column(rows, column)
    left_out = np.flatnonzero(np.isfinite(values))[2::_LEFT_OUT_EVERY]
    for index in left_out:
        rows[index][column] = ""
    _write_rows(folder / "signal.csv", rows)
    kept = np.flatnonzero(np.isfinite(_column(rows, column)))

    def score(output: Path) -> float:
        return tb.snr_db(values[left_out], _column(_read_rows(output), f"{column}_fit")[left_out])

    simple_score = tb.snr_db(values[left_out], np.interp(left_out, kept, values[kept]))
    return Trial(["denoise", folder / "signal.csv", "--column", column], ".csv", score, simple_score, "--weight")


def _gasoline(shared: Path, folder: Path) -> Trial:
    """The octane numbers of some samples are predicted from their spectra."""
    rows = _read_rows(shared / "data/signals1d/gasoline_nir.csv")
    left_out = rows[2::_LEFT_OUT_EVERY]
    kept = [row for row in rows if row not in left_out]
    _write_rows(folder / "spectra.csv", kept)
    wavelengths = list(rows[0])[1:]

    def spectra(some: list[dict[str, str]]) -> np.ndarray:
        return np.column_stack([np.ones(len(some)), *(_column(some, name) for name in wavelengths)])

    def score_of(coefficients: np.ndarray) -> float:
        return tb.snr_db(_column(left_out, "octane"), spectra(left_out) @ coefficients)

    def score(output: Path) -> float:
        return score_of(_column(_read_rows(output), "coefficient"))

    least_squares = np.linalg.lstsq(spectra(kept), _column(kept, "octane"))[0]
    command = ["lasso", folder / "spectra.csv", "--response", "octane"]
    return Trial(command, ".csv", score, score_of(least_squares), "--fusion-weight")


_BLUR = "Gaussian filter"
_PREDICTION = "Left out, dB"
CASES = [
    Case("Denoising: confocal BPAE", "SNR, dB", _BLUR, partial(_confocal, "BPAE_R")),
    Case("Denoising: confocal FISH", "SNR, dB", _BLUR, partial(_confocal, "FISH"), allowance=1.0),
    Case("Denoising: confocal MICE", "SNR, dB", _BLUR, partial(_confocal, "MICE"), allowance=0.7),
    Case("Denoising: CT slice", "SNR, dB", _BLUR, partial(_added_noise, "dicom/CT_small.dcm")),
    Case("Denoising: MR slice", "SNR, dB", _BLUR, partial(_added_noise, "dicom/MR_small.dcm")),
    Case("Denoising: MR volume", "SNR, dB", _BLUR, partial(_added_noise, "mri/anatomical.nii")),
    Case(
        "Denoising: glioblastoma CGH",
        _PREDICTION,
        "Linear interpolation",
        partial(_copy_number, "cgh_gbm29_chr7.csv", "GBM29"),
        allowance=1.7,
    ),
    Case(
        "Denoising: Coriell CGH",
        _PREDICTION,
        "Linear interpolation",
        partial(_copy_number, "cgh_coriell.csv", "Coriell.05296"),
    ),
    Case("Lasso: gasoline spectra", _PREDICTION, "Least squares", _gasoline),
]
