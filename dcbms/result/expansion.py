"""What a logistic or Poisson fit keeps of the point that its moments were taken at."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class IrlsState:
    scans: int  # the Newton steps of the last fit or update
    converged: bool
    drift: float = 0.0  # how far updates have moved eta since the first rows were scanned
    wald_corrections: dict[str, float] = field(default_factory=dict)  # by term, where not 1
