"""Reconstruct a divergence-free flow from its samples: python examples/reconstruct.py [MODULE]"""

import sys

import numpy as np

import kernelgen


def flow(x, y):
    return np.stack([1 + np.sin(2 * x) * np.cos(2 * y), 0.5 - np.cos(2 * x) * np.sin(2 * y)], axis=-1)


def main(module="div_free_2d"):
    x, y = np.linspace(0, 2, 65), np.linspace(0, 1.5, 57)
    field = kernelgen.QuasiInterpolant(kernelgen.load(module), (x, y), flow(*np.meshgrid(x, y, indexing="ij")))
    points = np.random.default_rng(0).random((2000, 2)) * [2, 1.5]
    print(f"largest error    {abs(field(points) - flow(*points.T)).max():.1e}")
    print(f"largest residual {abs(field.residual(points)).max():.1e}")


if __name__ == "__main__":
    main(*sys.argv[1:])
