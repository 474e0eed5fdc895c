"""Made-up measurements, with which the manual's commands can be tried."""

from pathlib import Path

import click
import numpy as np

from kernelgen.common.atomic import replacing
from kernelgen.common.messages import Option
from kernelgen.errors import KernelgenError


def piv_frame(seed: int) -> str:
    """Two vortices in a stream, with noise, a few wild vectors and a few missing ones."""
    chance = np.random.default_rng(seed)
    x, y = np.meshgrid(np.arange(48) * 2.0, np.arange(32) * 2.0, indexing="ij")
    flow = np.full(x.shape, 0.3 + 0j)  # u + i v
    for centre, strength in ((30 + 2 * seed + 36j, 0.2), (62 + 2 * seed + 25j, -0.16)):
        offset = x + 1j * y - centre
        flow += 1j * strength * offset * np.exp(-(abs(offset) ** 2) / 300)
    luck = chance.random(x.shape)
    flow += (chance.normal(size=(*x.shape, 2)) @ [1, 1j]) * np.where(luck < 0.03, 1.2, 0.08)
    flow[luck > 0.98] = complex(np.nan, np.nan)
    rows = np.dstack([x, y, flow.real, flow.imag]).reshape(-1, 4)
    return "".join(["x[mm] y[mm] u[m/s] v[m/s]\n", *(" ".join(f"{value:.5g}" for value in row) + "\n" for row in rows)])


def write_samples(folder: Path) -> None:
    files = {folder / name: piv_frame(seed).encode() for seed, name in enumerate(("piv.txt", "piv2.txt"))}
    for path, content in files.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise KernelgenError(
                f"{path} exists, and would be overwritten", Option("output", phrase="name another folder with {}")
            )
    for path, content in files.items():
        with replacing(path) as scratch:
            scratch.write_bytes(content)
        click.echo(f"wrote {path}")
