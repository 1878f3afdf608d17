"""Beam-hardening correction by linearization."""

from dataclasses import replace

from ...backend import backend_for
from ..sinogram import Sinogram

_MAX_HARDENING = 0.95  # of C b. The correction has its pole at one


def linearized(data: Sinogram, hardening: float | None) -> Sinogram:
    """Return the line integrals b as ``b / (1 - C b)``, where C is `hardening`."""
    if not hardening:
        return data
    with backend_for(data.values):
        largest = float(data.values.max())
        if hardening * largest > _MAX_HARDENING:
            raise ValueError(
                f"hardening {hardening:g} is too strong for line integrals of up to {largest:.3g}: "
                f"their product must be below {_MAX_HARDENING}"
            )
        return replace(data, values=data.values / (1 - hardening * data.values))
