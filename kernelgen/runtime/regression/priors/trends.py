"""The constant and affine fields that obey the constraints."""

from dataclasses import replace

import numpy as np

from kernelgen.common.multiindex import Orders, unit
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.trend import centred_frame, obeying_trends
from kernelgen.runtime.kernels.kernel import Part
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.beliefs import Beliefs
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.priors.terms import Contribution, Term
from kernelgen.runtime.regression.readings.readings import Readings


class Trends(Term):
    """Two sets of fields: the uniform ones, and all the affine ones. They have no slope along a periodic axis.

    Each set has one variance, and is orthonormal over the box, with the components in units of their scales.
    """

    def __init__(self, constraints: Operator, region: Region, sizes: Array, decays: bool = False) -> None:
        """A field that `decays` away from its sources has no slope, and the evidence decides on its uniform part."""
        self.box: Grid = region.box
        half, self._size = centred_frame(self.box)
        self._centre = self.box.origin + half
        units = np.outer(sizes, [1, *(3**0.5 * self._size / half)]).ravel()
        bases = []
        for sloped in (False,) if decays else (False, True):
            slopes = [sloped and not periodic for periodic in region.domain.periodic]
            bases.append(obeying_trends(constraints, len(sizes), self._size, slopes, units).T)
        #: (fields, m, 1 + d), as in `Trend`.
        self.basis: Array = np.vstack(bases).reshape(-1, len(sizes), 1 + len(half))
        self.profiles = np.repeat(np.eye(len(bases)), [len(basis) for basis in bases], axis=1)
        if decays:
            self.beliefs = Beliefs.of_variances([0])
        else:
            # The penalty keeps a slope that other terms can explain from being carried across the whole box.
            self.beliefs = Beliefs.of_variances([0, -2], penalty_slopes=[0, 1])
            self.beliefs.hold(0)

    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        factors = np.vstack([np.ones(len(points)), (points - self._centre).T / self._size])
        if nu is not None and any(nu):
            slope = 1 / self._size if sum(nu) == 1 else 0.0
            factors = np.outer([0, *nu], np.full(len(points), slope))
        return np.asarray(self.basis @ factors)

    def contribution(self, amplitudes: Array) -> Contribution:
        return Contribution(affine=np.tensordot(amplitudes, self.basis, 1))


def uniform_field(constants: Array, readings: Readings) -> Array:
    """(m,): the uniform field that is subtracted before the fit, so that a large offset costs no digits.

    It is the readings' median, or their least-squares fit if they have directions. The projector `constants` keeps the
    part of it that obeys the constraints.
    """
    used = readings.weights > 0
    if readings.directions is None:
        rows = zip(readings.values, used, strict=True)
        middle = np.array([np.median(row[is_used]) if is_used.any() else 0 for row, is_used in rows])
    else:
        middle = np.linalg.lstsq(readings.directions.T[used[0]], readings.values[used])[0]
    return np.asarray(constants @ middle)


def without_ramp(part: Part) -> Part:
    """The part with one more constraint for its trends: their potential has no slope along the first axis.

    On a whole sphere such a potential would jump at 360° of longitude. So a uniform westerly wind has no velocity
    potential.
    """
    constraints, potential = part.constraints, part.from_potential
    dimension, (rows, count) = len(constraints.orders[0]), constraints.shape
    along_x = potential.coefficients[potential.orders.index(unit(dimension, 0))][:, 0]
    terms = [
        (row, column, constraints.orders[n], constraints.coefficients[n, row, column])
        for n, row, column in np.argwhere(constraints.coefficients).tolist()
    ]
    terms += [(rows, column, (0,) * dimension, along_x[column]) for column in np.flatnonzero(along_x).tolist()]
    return replace(part, constraints=Operator.from_terms(dimension, (rows + 1, count), terms))
