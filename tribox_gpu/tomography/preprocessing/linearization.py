"""Beam-hardening correction by linearization."""

from dataclasses import replace

from ...backend import backend_for
from ..sinogram import Sinogram


def straightened(data: Sinogram, hardening: float | None) -> Sinogram:
    if not hardening:
        return data
    with backend_for(data.values):
        darkest = float(data.values.max())
        if hardening * darkest > 0.95:
            raise ValueError(
                f"hardening {hardening:g} is too strong for line integrals of up to {darkest:.3g}: "
                "their product must be below 0.95"
            )
        return replace(data, values=data.values / (1 - hardening * data.values))
