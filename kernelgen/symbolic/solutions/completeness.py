"""Whether the potential, the sources and the exponentials together give every solution.

They miss those on zeros of L of a lower dimension than a hypersurface's, which only systems with dependent equations
have. Then all that they give obeys a further equation, which does not follow from the constraints.
"""

import textwrap
from collections.abc import Sequence

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.errors import SpecError
from kernelgen.symbolic.operators import columns, degree
from kernelgen.symbolic.projector import independent_rows
from kernelgen.symbolic.solutions.factors import Block
from kernelgen.symbolic.solutions.implied import Consequences
from kernelgen.symbolic.syzygies import Column, solutions_of
from kernelgen.symbolic.work import Work


def require_complete(
    block: Block, families: Sequence[tuple[DomainMatrix, PolyElement]], names: Sequence[str], work: Work
) -> None:
    """Each family is (B, f), with L B ≡ 0 modulo f. `names` are those of all the components."""
    constraints = block.constraints
    if len(independent_rows(constraints)) == constraints.shape[0]:
        return
    rows = list(block.gauge or [])
    moduli: list[PolyElement | None] = [None] * len(rows)
    for operator, factor in families:
        rows += columns(operator.transpose(), block.components).to_list()
        moduli += [factor] * operator.shape[1]
    served = DomainMatrix(rows, (len(rows), len(block.components)), constraints.domain)
    # p times any equation of the potential's fields is among the further ones.
    order = degree(constraints.to_list_flat())
    factor_order = sum(degree([factor]) for _, factor in families)
    bound = order + factor_order if block.gauge else max(order, factor_order)
    consequences = Consequences(constraints, work)
    own = [names[index] for index in block.components]
    for equation in solutions_of(served, bound, work, moduli):
        if not consequences.include(equation):
            raise _partly_served(equation, own) if rows else _not_served(consequences, own)


def _not_served(consequences: Consequences, names: Sequence[str]) -> SpecError:
    if consequences.leave_finitely_many():
        return SpecError(
            f"the constraints fix {', '.join(names)} up to a few constants, so there is no shape left to fit",
            "drop a constraint",
            "write a known constant as a parameter",
        )
    return SpecError(
        f"the constraints tie the derivatives of {', '.join(names)} in two or more ways at once, so that the waves "
        "cannot run in every direction, as when a field that travels along x must also be uniform along y",
        "leave out each coordinate along which the field is uniform, with the equation that says so",
        "drop a constraint",
    )


def _partly_served(equation: Column, names: Sequence[str]) -> SpecError:
    terms = (
        entry.as_expr() * sympy.Symbol(name, commutative=False) for entry, name in zip(equation, names, strict=True)
    )
    shown = textwrap.shorten(str(sum(terms)).replace("**", "^"), 200)
    return SpecError(
        f"the waves of these constraints all obey {shown} = 0, but the constraints also allow fields that break it. "
        "Those are tied in two or more ways at once, such as being uniform along two axes, and no fit would hold them",
        f"add the constraint {shown} = 0 if it is true",
        "drop a constraint",
    )
