"""Reading DICOM files and series, by pydicom."""

import struct
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..diagnostics import warn
from ..errors import how_to_install, import_extra
from ..preflight import note_input
from .guards import InputError, files_in, reading, require_within_limit, suffix

_SAME_PLACE = 1e-3  # mm
_PLACES_OF_FRAMES = ("GridFrameOffsetVector", "SliceLocationVector")
_SPACING_TOLERANCE = 0.02  # relative; scanners round the positions of slices
_FIRST_GROUPS = (0x0002, 0x0008)  # of the tags, one of which starts a file that has no preamble
_LAST_FIRST_ELEMENT = 0x0018  # SOPInstanceUID, which every file has
_HEADERLESS_SUFFIXES = (".img", ".raw")  # of other formats, whose files start with values
_TILED_TYPES = {"MOSAIC": "a mosaic of slices", "VFRAME": "a grid of slices (VFRAME)"}  # Siemens, and United Imaging


def is_dicom(path: Path) -> bool:
    """Return whether a file has DICOM's preamble or, as old files do, starts with one of DICOM's first tags."""
    with path.open("rb") as file:
        head = file.read(132)
    if head[128:] == b"DICM":
        return True
    if len(head) < 132 or suffix(path) in _HEADERLESS_SUFFIXES:
        return False
    group, element = struct.unpack("<2H", head[:4])
    return group in _FIRST_GROUPS and element <= _LAST_FIRST_ELEMENT


def _dataset(path: Path, stop_before_pixels: bool = False) -> Any:
    """Read a file. One without a preamble has no transfer syntax either, so that is taken from how it was encoded."""
    pydicom = import_extra("pydicom", "io")
    dataset = pydicom.dcmread(path, stop_before_pixels=stop_before_pixels, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        is_implicit = dataset.original_encoding[0]
        syntax = pydicom.uid.ImplicitVRLittleEndian if is_implicit else pydicom.uid.ExplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


def _padding(dataset: Any, stored: np.ndarray) -> np.ndarray | None:
    """Find the pixels that only pad the image to a rectangle, as outside the field of view of a scanner.

    A padding value of zero is left as it is: MR scanners declare that, and it is their background's value too.
    """
    if not dataset.get("PixelPaddingValue"):
        return None
    ends = [dataset.PixelPaddingValue, dataset.get("PixelPaddingRangeLimit", dataset.PixelPaddingValue)]
    if stored.dtype.kind == "i":  # some writers store a negative value as unsigned
        ends = [end - 2**16 if end >= 2**15 else end for end in ends]
    return (stored >= min(ends)) & (stored <= max(ends))


def _pixels(path: Path) -> np.ndarray:
    pydicom = import_extra("pydicom", "io")
    with reading(path, "DICOM"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about tags that are not used here
        dataset = _dataset(path)
        if "PerFrameFunctionalGroupsSequence" in dataset:
            raise InputError(f"{path} is enhanced multi-frame DICOM: convert it to NIfTI first, as with dcm2niix")
        syntax = dataset.file_meta.get("TransferSyntaxUID")
        if syntax is not None and not pydicom.pixels.get_decoder(syntax).is_available:
            raise ImportError(f"{path} is compressed as {syntax.name}: {how_to_install('io')}")
        values = np.asarray(pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset))
        padding = _padding(dataset, dataset.pixel_array)
        if padding is None or not padding.any():
            return values
        return np.where(padding, np.float32("nan"), values.astype(np.float32))


def _require_one_grey_grid(path: Path, headers: list[Any]) -> None:
    for header in headers:
        if header.get("PhotometricInterpretation") == "PALETTE COLOR":
            raise InputError(f"{path} is a palette colour image, whose values are not grey levels")
        if header.get("SamplesPerPixel", 1) != 1:
            raise InputError(f"{path} is a colour image")
        for word, meaning in _TILED_TYPES.items():
            if word in header.get("ImageType", ()):
                raise InputError(f"{path} is {meaning}: convert it to NIfTI first, as with dcm2niix")
        frames = int(header.get("NumberOfFrames") or 1)
        if "SliceVector" in header and int(header.get("NumberOfSlices") or frames) != frames:
            raise InputError(f"{path} holds several volumes, as a gated study does: convert it to NIfTI first")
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


class Series(NamedTuple):
    """The images of one DICOM series, and their place in space."""

    values: np.ndarray  # rescaled, as [row, column], [slice, row, column] or [volume, slice, row, column]
    affine: np.ndarray  # to RAS mm
    thickness: float | None
    frame: str  # of reference
    has_times: bool  # along its first axis


def _volume_key(header: Any) -> tuple[object, ...]:
    """Return the tags by which images at the same position are told apart and ordered."""
    numbers = ("EchoNumbers", "TemporalPositionIdentifier", "DiffusionBValue", "AcquisitionNumber", "InstanceNumber")
    return str(header.get("ImageType", "")), *(float(np.ravel(header.get(tag) or 0)[0]) for tag in numbers)


def _in_order(path: Path, headers: list[Any], heights: np.ndarray) -> np.ndarray:
    """Return the indices of the files, as [volume, slice]."""
    order = np.argsort(heights)
    places = np.split(order, 1 + np.flatnonzero(np.diff(heights[order]) > _SAME_PLACE))
    volumes = [sorted({_volume_key(headers[k]): k for k in place}.items()) for place in places]
    gaps = np.diff([heights[place[0]] for place in places])
    is_whole = all(len(own) == len(place) == len(places[0]) for own, place in zip(volumes, places, strict=True))
    has_places = len(headers) == 1 or all("ImagePositionPatient" in header for header in headers)
    if not (is_whole and has_places) or (gaps.size and np.ptp(gaps) > _SPACING_TOLERANCE * gaps.max()):
        gaps = np.diff(heights[order])
        raise InputError(
            f"the slices in {path} are {gaps.min():.4g} to {gaps.max():.4g} mm apart: "
            "one is missing or repeated, or they have no positions"
        )
    return np.array([[k for _, k in own] for own in volumes]).T


def _frame_increment(header: Any) -> str:
    """Return the name of the tag that tells one frame from the next. Without one, the frames are slices."""
    from pydicom.datadict import keyword_for_tag

    if not (tags := header.get("FrameIncrementPointer")):
        return "SliceVector"
    return keyword_for_tag(int(np.ravel(tags)[-1]))


def _take_position_from_detector(header: Any) -> None:
    """Nuclear medicine keeps the position and the orientation of a volume in the entry of its detector."""
    for detector in header.get("DetectorInformationSequence", [])[:1]:
        for tag in ("ImagePositionPatient", "ImageOrientationPatient"):
            if detector.get(tag) and not header.get(tag):
                header[tag] = detector[tag]


def _frame_spacing(path: Path, places: np.ndarray) -> float:
    gaps = np.diff(places)
    if not gaps.all() or np.ptp(gaps) > _SPACING_TOLERANCE * np.abs(gaps).max():
        raise InputError(f"the frames in {path} are {gaps.min():.4g} to {gaps.max():.4g} mm apart, and not evenly")
    return float(gaps.mean())


def read_dicom(path: Path) -> Series:
    """Read a file, or a folder with one series. That may hold several volumes, such as echoes or times."""
    paths = [file for file in files_in(path) if is_dicom(file)] if path.is_dir() else [path]
    headers = []
    for file in paths:
        note_input(file)
        with reading(file, "DICOM"):
            headers.append(_dataset(file, stop_before_pixels=True))
    paths = [file for file, header in zip(paths, headers, strict=True) if "Rows" in header]  # no index or report
    headers = [header for header in headers if "Rows" in header]
    if not headers:
        raise InputError(f"{path} is DICOM, but holds no image")
    with reading(path, "DICOM"):
        for header in headers:
            _take_position_from_detector(header)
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
        row_spacing, column_spacing = map(float, first.get("PixelSpacing") or first.get("ImagerPixelSpacing") or (1, 1))
        normal = np.cross(along_row, down_column)
        places = np.array([header.get("ImagePositionPatient") or (0, 0, 0) for header in headers], float)
        order = _in_order(path, headers, places @ normal)
        across = normal * float(first.get("SpacingBetweenSlices") or first.get("SliceThickness") or 1)
        steps_by = _frame_increment(first) if frames > 1 and len(paths) == 1 else "SliceVector"
        if steps_by in _PLACES_OF_FRAMES:
            across = normal * _frame_spacing(path, np.array(first.get(steps_by), float))
        if order.shape[1] > 1:
            across = (places[order[0, -1]] - places[order[0, 0]]) / (order.shape[1] - 1)
        values = np.stack([_pixels(paths[k]) for k in order.ravel()]) if len(paths) > 1 else _pixels(paths[0])
        if len(order) > 1:
            values = values.reshape(len(order), -1, *values.shape[-2:])
    if padded := int(np.isnan(values).sum()) if first.get("PixelPaddingValue") else 0:
        warn(
            "padding_masked",
            f"{padded} pixels of {path} have its PixelPaddingValue, {first.PixelPaddingValue}, so they are taken "
            "as missing",
            count=padded,
        )
    is_cine = steps_by not in ("SliceVector", *_PLACES_OF_FRAMES)
    axes = [down_column * row_spacing, along_row * column_spacing]
    affine = np.eye(4)
    is_volume = len(paths) * frames > 1 and not is_cine
    axes = [across, *axes] if is_volume else [*axes, across]
    affine[:3] = np.column_stack([*axes, places[order[0, 0]]])
    thickness = float(first.get("SliceThickness") or 0) or None
    frame = str(first.get("FrameOfReferenceUID", ""))
    return Series(values, np.diag([-1, -1, 1, 1]) @ affine, thickness, frame, is_cine or len(order) > 1)
