"""Multi-indices: one derivative order, or one power, for each axis."""

import itertools

Orders = tuple[int, ...]

# Generated code calls the axes x, y, z and t by their order, whatever the spec calls them.
AXES = "xyzt"


def up_to(dimension: int, degree: int) -> list[Orders]:
    """All multi-indices of total degree at most `degree`: lowest degree first, then x before y."""
    every = itertools.product(range(degree, -1, -1), repeat=dimension)
    return sorted((orders for orders in every if sum(orders) <= degree), key=sum)


def unit(dimension: int, axis: int) -> Orders:
    return tuple(int(other == axis) for other in range(dimension))


def plus(left: Orders, right: Orders) -> Orders:
    return tuple(a + b for a, b in zip(left, right, strict=True))


def operand(orders: Orders) -> str:
    """A derivative's name in generated code: (2, 1) is Dxxy, and no derivative is D."""
    return "D" + "".join(letter * order for letter, order in zip(AXES, orders, strict=False))
