import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import best_time, mesh, samples
from kernelgen.io import files


def reading():
    """a table of a million rows, against numpy.loadtxt on its plain form"""
    axes, values = samples(1000, 2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.txt"
        np.savetxt(
            path,
            np.concatenate([mesh(axes), values], axis=-1).reshape(-1, 4),
            "%.6e",
            "\t",
            header="x\ty\tu\tv",
        )
        peer, text = best_time(lambda: np.loadtxt(path), 3), path.read_text()
        for name, content in (
            ("plain", text),
            ("no header", text.partition("\n")[2]),
            ("decimal commas, CRLF", text.replace(".", ",").replace("\n", "\r\n")),
        ):
            path.write_bytes(content.encode())
            seconds = best_time(lambda: files.read(path).load(()), 3)
            print(f"  {name:<22} {seconds:.2f} s, loadtxt {peer:.2f} s: {seconds / peer:.1f} x its time")
