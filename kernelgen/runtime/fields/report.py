"""How well a fit explains its samples."""

from dataclasses import dataclass

from kernelgen.common.messages import Option
from kernelgen.errors import MisfitWarning

#: Removing more than this share of the data's energy draws a warning.
MUCH_REMOVED = 0.05


@dataclass(frozen=True)
class FitReport:
    #: Σ|samples − fit|² / Σ|samples|² over the valid nodes.
    removed_energy: float
    #: The rms of |samples − fit| over the valid nodes, in the data's units.
    misfit: float
    missing_nodes: int
    nodes: int
    #: The constraints applied to the fit, over the size of their terms. None if it is not smooth enough.
    residual: float | None

    def __str__(self) -> str:
        residual = "needs a higher ell" if self.residual is None else f"{self.residual:.1e} of its terms"
        return (
            f"energy removed {100 * self.removed_energy:.3g}%, misfit {self.misfit:.3g} rms, "
            f"missing nodes {self.missing_nodes} of {self.nodes}, constraint residual {residual}"
        )


def much_removed(share: float, name: str, boundary: str) -> MisfitWarning:
    other_cause = {"zero": ", or they do not vanish at the edge of the box", "periodic": ", or they are not periodic"}
    return MisfitWarning(
        f"{100 * share:.0f}% of the data's energy was removed: the data may not obey {name} (as with a plane "
        f"through a 3D flow, a map through a coil, heavy noise or a mirrored axis){other_cause.get(boundary, '')}",
        *[Option("boundary", "open", "use {}")] * (boundary != "open"),
        "see what was removed with decompose",
    )
