"""DICOM files and series."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import how_to_install, import_extra
from .guards import InputError, files_in, reading, require_within_limit


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def _pixels(path: Path) -> np.ndarray:
    pydicom = import_extra("pydicom", "io")
    with reading(path, "DICOM"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about tags that are not used here
        dataset = pydicom.dcmread(path)
        if "PerFrameFunctionalGroupsSequence" in dataset:
            raise InputError(f"{path} is enhanced multi-frame DICOM: convert it to NIfTI first, as with dcm2niix")
        syntax = dataset.file_meta.get("TransferSyntaxUID")
        if syntax is not None and not pydicom.pixels.get_decoder(syntax).is_available:
            raise ImportError(f"{path} is compressed as {syntax.name}: {how_to_install('io')}")
        return np.asarray(pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset))


def _require_one_grey_grid(path: Path, headers: list[Any]) -> None:
    for header in headers:
        if header.get("PhotometricInterpretation") == "PALETTE COLOR":
            raise InputError(f"{path} is a palette colour image, whose values are not grey levels")
        if header.get("SamplesPerPixel", 1) != 1:
            raise InputError(f"{path} is a colour image")
        if "MOSAIC" in header.get("ImageType", ()):
            raise InputError(f"{path} is a mosaic of slices: convert it to NIfTI first, as with dcm2niix")
    tags = {
        "ImageOrientationPatient": "orientation",
        "PixelSpacing": "pixel spacing",
        "Rows": "size",
        "Columns": "size",
    }
    for tag, meaning in tags.items():
        values = [np.array(header.get(tag) or 0, float) for header in headers]
        if not all(value.shape == values[0].shape and np.allclose(value, values[0], 1e-3, 1e-3) for value in values):
            raise InputError(f"the slices in {path} differ in {meaning}: keep only those of one stack")


def read_dicom(path: Path) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Rescaled values as [row, column] or [slice, row, column], their affine to RAS mm, and a slice's thickness."""
    pydicom = import_extra("pydicom", "io")
    paths = [file for file in files_in(path) if is_dicom(file) and file.name != "DICOMDIR"] if path.is_dir() else [path]
    headers = []
    for file in paths:
        with reading(file, "DICOM"):
            headers.append(pydicom.dcmread(file, stop_before_pixels=True))
    with reading(path, "DICOM"):
        first = headers[0]
        if len(series := {header.get("SeriesInstanceUID") for header in headers}) > 1:
            raise InputError(f"{path} holds {len(series)} DICOM series: put the one you want in a folder of its own")
        _require_one_grey_grid(path, headers)
        frames = int(first.get("NumberOfFrames") or 1)
        for header in headers:
            require_within_limit(
                (len(paths), int(header.get("NumberOfFrames") or 1), header.Rows, header.Columns), 8, path
            )
        along_row, down_column = np.reshape(
            np.array(first.get("ImageOrientationPatient") or [1, 0, 0, 0, 1, 0], float), (2, 3)
        )
        row_spacing, column_spacing = map(float, first.get("PixelSpacing") or (1, 1))
        normal = np.cross(along_row, down_column)
        places = np.array([header.get("ImagePositionPatient") or (0, 0, 0) for header in headers], float)
        order = np.argsort(places @ normal)
        across = normal * float(first.get("SpacingBetweenSlices") or first.get("SliceThickness") or 1)
        if len(paths) > 1:
            gaps = np.diff(places[order] @ normal)
            if gaps.min() <= 1e-6 or np.ptp(gaps) > 0.02 * gaps.max():
                raise InputError(
                    f"the slices in {path} are {gaps.min():.4g} to {gaps.max():.4g} mm apart: "
                    "one is missing or repeated, or they have no positions"
                )
            across = (places[order[-1]] - places[order[0]]) / gaps.size
        values = np.stack([_pixels(paths[i]) for i in order]) if len(paths) > 1 else _pixels(paths[0])
    axes = [down_column * row_spacing, along_row * column_spacing]
    affine = np.eye(4)
    affine[:3] = np.column_stack([*([across, *axes] if len(paths) * frames > 1 else [*axes, across]), places[order[0]]])
    return values, np.diag([-1, -1, 1, 1]) @ affine, float(first.get("SliceThickness") or 0) or None
