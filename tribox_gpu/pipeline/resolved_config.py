"""The configuration of a run, once all that was left open has been derived from the data."""

from dataclasses import asdict, dataclass

from ..backend import Shape
from ..tomography import ReconstructionPlan
from .config import Settings, is_named_support
from .projections import Alignment, Preprocessing


@dataclass(frozen=True)
class ResolvedConfig:
    """All that a worker needs to know, beside its data."""

    preprocessing: Preprocessing
    alignment: Alignment
    plan: ReconstructionPlan
    engine: str
    weight: float | None  # None for FBP
    slices: range  # their names: detector rows, or places in a volume
    chunks: list[range]  # ranges of those, each of which is solved at once
    reference_row: int

    @property
    def shape(self) -> Shape:
        """Of the whole output."""
        return (len(self.slices), *self.plan.projector.image_shape[-2:])

    def settings(self, asked: Settings) -> Settings:
        """Return the settings that repeat the run with no search."""
        projector = self.plan.projector
        prior = self.plan.prior
        resolved: dict[str, object] = asdict(self.alignment)
        resolved |= {"shape": projector.image_shape, "pixel_size": projector.pixel_size, "engine": self.engine}
        resolved["hardening"] = prior.hardening
        if self.weight is not None:
            resolved["weight"] = self.weight
        if is_named_support(asked.support):
            resolved["support"] = prior.support or "none"
        if asked.one_material:
            resolved |= {
                "attenuation": prior.attenuation,
                "binary_penalty": prior.binary_penalty,
                "shell_thickness": prior.shell_thickness,
            }
        if self.plan.is_volume:
            resolved["slabs"] = len(self.chunks)
        return asked.replace(**resolved)
