"""The University of Helsinki's CtData struct."""

from .metadata import Arrays, FileSettings, ScanMetadata, degrees

_CHALLENGE_BINS = 560
_CHALLENGE_SIDE = 512  # the Helsinki Tomography Challenge publishes its images on one grid


def holds(arrays: Arrays, name: str) -> bool:
    """Tell whether that array is the sinogram of a CtData struct."""
    return name.removesuffix("sinogram") + "parameters/angles" in arrays


def read(arrays: Arrays, name: str) -> ScanMetadata:
    """Return the scan, with the geometry from its parameters."""
    prefix = name.removesuffix("sinogram") + "parameters/"

    def value(*names: str) -> float | None:
        return next((float(arrays[prefix + n].read().ravel()[0]) for n in names if prefix + n in arrays), None)

    unit = arrays[prefix + "distanceUnit"].text() if prefix + "distanceUnit" in arrays else "mm"
    angles = degrees(arrays[prefix + "angles"], True)
    file_settings = FileSettings(beam="fan", data="integrals", angles=angles, unit=unit)
    if (pitch := value("pixelSizePost", "pixelSize")) is not None:
        file_settings["bin_width"] = pitch
    if (source := value("distanceSourceOrigin")) is not None:
        file_settings["source_origin"] = source
    if source and (detector := value("distanceSourceDetector")):
        file_settings["origin_detector"] = detector - source
    shape = arrays[name].shape
    if len(shape) == 2 and shape[0] == angles.size:
        file_settings["axes"] = "view,bin"
        if shape[1] == _CHALLENGE_BINS:
            file_settings["shape"] = _CHALLENGE_SIDE
            if (pixel_size := value("effectivePixelSizePost")) is not None:
                file_settings["pixel_size"] = pixel_size
    return ScanMetadata(arrays[name], file_settings)
