"""The fit of one frame, and the error bars and draws that are computed from it on demand."""

import functools

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.grid import SampleGrid
from kernelgen.runtime.fields.solution import Solution, State, forced
from kernelgen.runtime.given_kernel import recompiled
from kernelgen.runtime.regression.estimation.estimate import estimated
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.posterior import Posterior
from kernelgen.runtime.regression.problem import Problem, restarted_if_failed, trained_for


def solved(request: Request) -> Problem:
    """Estimates any unknown parameters of the spec, and then fits and checks the field."""
    estimate = estimated(request) if request.estimate else None
    problem = restarted_if_failed(Problem(Posterior(trained_for(estimate.request if estimate else request))))
    problem.estimate = estimate
    return problem


class SteadyInference:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.nodes = SampleGrid(*problem.request.region.sample_axes(problem.request.samples.axes))

    def mean(self) -> State:
        return State(forced(self.problem.solution, self.problem.request.particular))

    def complement(self) -> State:
        return State(self.problem.complement())

    def std(self, points: Array, nu: Orders) -> Array:
        variances = self.problem.std(points, nu) ** 2
        for other in self._with_other_parameters:
            variances += (other.at(points, (nu,))[0] - self.mean().solution.at(points, (nu,))[0]) ** 2
        return np.asarray(np.sqrt(variances))

    @functools.cached_property
    def _with_other_parameters(self) -> list[Solution]:
        """The fields for parameters that are one standard error from their estimates, along each principal axis."""
        request, estimate = self.problem.request, self.problem.estimate
        if not estimate:
            return []
        others = [request.with_kernel(recompiled(request.kernel, one)) for one in estimate.neighbours]
        return [forced(Posterior(trained_for(other)).first_part(), other.particular) for other in others]

    def draws(self, count: int, seed: int, part: int = 0) -> list[State]:
        if part:
            return list(map(State, self.problem.complement_draws(count, seed)))
        return [State(forced(one, self.problem.request.particular)) for one in self.problem.draws(count, seed)]

    @property
    def origin(self) -> object:
        return self.problem

    def within(self, points: Array) -> Array:
        return self.problem.neighbourhood.within(points)

    def reach(self, points: Array) -> Array:
        return self.problem.neighbourhood.reach(points)
