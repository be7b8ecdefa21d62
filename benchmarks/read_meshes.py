"""How the processor time of read_mesh grows with ten times the cells, by format.

python benchmarks/read_meshes.py --cells 50000
"""

from __future__ import annotations

import argparse
import tempfile
import time
import warnings
from pathlib import Path

from mesh_samples import FILLINGS, SAMPLES, write_sample

import cdmsgfem as cd


def seconds_to_read(path: Path, repeats: int) -> tuple[float, int]:
    """The least time, and the number of cells."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        cells = cd.read_mesh(path).summary()["cells"]
        times.append(time.process_time() - start)
    return min(times), cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SAMPLES))
    parser.add_argument("--cells", type=int, default=50_000, help="of the smaller mesh, once split")
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| File | Cells | Seconds | With ten times the cells | Ratio |\n|---|---|---|---|---|")
    for name in arguments.names:
        cell = SAMPLES[name][0]
        per_cube = len(FILLINGS[cell][0]) * (3 if cell == "wedge" else 1)
        n = max(round((arguments.cells / per_cube) ** (1 / 3) / 2), 1) * 2
        results = []
        for cubes in (n, n, n), (2 * n, 2 * n, 5 * n // 2):
            with tempfile.TemporaryDirectory() as folder:
                path = write_sample(name, Path(folder), cubes)
                results.append(seconds_to_read(path, arguments.repeats))
        (small, cells), (large, _) = results
        print(
            f"| {name} | {cells:,} | {small:.2f} | {large:.2f} | {large / small:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
