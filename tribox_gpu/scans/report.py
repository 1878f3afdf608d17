"""What a run over many slices did."""

from dataclasses import dataclass, field


@dataclass
class StackReport:
    """What a run over a stack did. Slices are named by their detector rows, or in a volume by their place."""

    weight: float | None
    offset: float
    computed: list[int] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)  # finished by an earlier run
    failed: dict[int, str] = field(default_factory=dict)  # with the cause
    unconverged: list[int] = field(default_factory=list)
    devices: set[str] = field(default_factory=set)
