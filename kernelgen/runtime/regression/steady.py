"""A fit of one frame, and what is asked of it later."""

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.grid import SampleGrid
from kernelgen.runtime.fields.solution import State, forced
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.posterior import Posterior
from kernelgen.runtime.regression.problem import Problem, restarted_if_failed, trained_for


def solved(request: Request) -> Problem:
    return restarted_if_failed(Problem(Posterior(trained_for(request))))


class SteadyInference:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.nodes = SampleGrid(*problem.request.region.sample_axes(problem.request.samples.axes))

    def mean(self) -> State:
        return State(forced(self.problem.solution, self.problem.request.particular))

    def complement(self) -> State:
        return State(self.problem.complement())

    def std(self, points: Array, nu: Orders) -> Array:
        return self.problem.std(points, nu)

    def draws(self, count: int, seed: int) -> list[State]:
        drawn = self.problem.draws(count, np.random.default_rng(seed))
        return [State(forced(one, self.problem.request.particular)) for one in drawn]

    def reach(self, points: Array) -> Array:
        return self.problem.neighbourhood.reach(points)
