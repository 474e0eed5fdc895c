"""What the template needs to sum spherical harmonics."""

from typing import Any

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.c_code import text as c_text
from kernelgen.runtime.c_code.text import Output, Table


def harmonic_code(
    name: str, series: Array, radius: float, weight: float, output: Output
) -> tuple[Table, dict[str, Any]]:
    """The table has each entry's coefficient, as two parts, for each order m and each degree from m on."""
    series = np.moveaxis(output.entries(np.moveaxis(series, -1, 0)), 0, -1)
    orders, count, size = series.shape
    rows = np.vstack([series[m, : count - m] for m in range(orders)])
    function = {
        "kind": "harmonics",
        "table": (table := f"{name}_{output.name}_series"),
        "orders": orders,
        "degree": count - 1,
        "radius": radius,
        "entries": [c_text.linear([(weight, [f"sums[{entry}]"])]) for entry in range(size)],
    }
    return c_text.table(table, np.stack([rows.real, rows.imag], axis=-1)), function
