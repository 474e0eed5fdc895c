"""Whether the potential, the sources and the exponentials together give every solution.

They can leave out solutions whose wave vectors lie on a set of lower dimension than a hypersurface. Only systems with
dependent equations have these. All the solutions that were found then obey a further equation, which does not follow
from the constraints.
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
    """Refuse a block that has solutions besides those of its potential and its `families`.

    Each family is an operator B and a polynomial f, with L B ≡ 0 modulo f. `names` are those of all the components.
    """
    constraints = block.constraints
    if len(independent_rows(constraints)) == constraints.shape[0]:
        return
    rows = list(block.gauge or [])
    moduli: list[PolyElement | None] = [None] * len(rows)
    for operator, factor in families:
        rows += columns(operator.transpose(), block.components).to_list()
        moduli += [factor] * operator.shape[1]
    solutions = DomainMatrix(rows, (len(rows), len(block.components)), constraints.domain)
    # The search must reach the order of the factors times an equation that the potential's fields obey.
    order = degree(constraints.to_list_flat())
    factor_order = sum(degree([factor]) for _, factor in families)
    bound = order + factor_order if block.gauge else max(order, factor_order)
    consequences = Consequences(constraints, work)
    own = [names[index] for index in block.components]
    for equation in solutions_of(solutions, bound, work, moduli):
        if not consequences.include(equation):
            raise _incomplete_error(equation, own) if rows else _no_waves_error(consequences, own)


def _no_waves_error(consequences: Consequences, names: Sequence[str]) -> SpecError:
    if consequences.leave_finitely_many():
        return SpecError(
            f"the constraints fix {', '.join(names)} up to a few constants, so there is no shape left to fit",
            "drop a constraint",
            "write a known constant as a parameter",
        )
    return SpecError(
        f"the constraints put two or more conditions at once on the derivatives of {', '.join(names)}, so that waves "
        "cannot run in every direction, as when a field that travels along x must also be uniform along y",
        "leave out each coordinate along which the field is uniform, with the equation that says so",
        "drop a constraint",
    )


def _incomplete_error(equation: Column, names: Sequence[str]) -> SpecError:
    terms = (
        entry.as_expr() * sympy.Symbol(name, commutative=False) for entry, name in zip(equation, names, strict=True)
    )
    shown = textwrap.shorten(str(sum(terms)).replace("**", "^"), 200)
    return SpecError(
        f"the waves of these constraints all obey {shown} = 0, but the constraints also allow fields that break it. "
        "Those obey two or more conditions at once, such as being uniform along two axes, and no fit can represent "
        "them",
        f"add the constraint {shown} = 0 if it is true",
        "drop a constraint",
    )
