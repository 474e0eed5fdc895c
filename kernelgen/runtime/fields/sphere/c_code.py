"""What the template needs to sum spherical harmonics."""

from typing import Any

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.c_code import text as c_text
from kernelgen.runtime.c_code.text import Output, Table


def harmonic_code(
    name: str, series: Array, radius: float, weight: float, output: Output
) -> tuple[Table, dict[str, Any]]:
    """The table and the function. The table has Re and Im of each entry's coefficient, by order m and degree l ≥ m."""
    series = np.moveaxis(output.entries(np.moveaxis(series, -1, 0)), 0, -1)
    orders, count, size = series.shape
    rows = np.vstack([series[m, : count - m] for m in range(orders)])
    table = f"{name}_{output.name}_series"
    function = {
        "kind": "harmonics",
        "table": table,
        "orders": orders,
        "degree": count - 1,
        "radius": radius,
        "entries": [c_text.linear([(weight, [f"sums[{entry}]"])]) for entry in range(size)],
    }
    return c_text.table(table, np.stack([rows.real, rows.imag], axis=-1)), function
