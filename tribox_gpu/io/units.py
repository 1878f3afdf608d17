"""Units of length, as files spell them."""

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "inch": 0.0254}
# As OME-Zarr spells them. Neuroglancer needs these for a plain array too: it refuses one that is in "um".
LONG_NAMES = {
    "m": "meter",
    "cm": "centimeter",
    "mm": "millimeter",
    "um": "micrometer",
    "nm": "nanometer",
    "inch": "inch",
}
_SPELLINGS = {"micron": "um"} | {long: short for short, long in LONG_NAMES.items()}


def unit_name(text: str) -> str:
    """Return the key in METRES for a unit of length, or else the text. ImageJ writes the micro sign as an escape."""
    name = text.strip().lower().replace("metre", "meter").replace("inches", "inch")
    for micro in ("\u00b5", "\u03bc", "\\u00b5"):
        name = name.replace(micro, "u")
    name = _SPELLINGS.get(name.removesuffix("s"), name)
    return name if name in METRES else text
