"""Damage mesh files from a seed. Each must give a mesh or an InputError, within the caps.

    python benchmarks/fuzz_meshes.py --inputs 1000

The input that fails is left in the folder, under the name that was printed last.
"""

from __future__ import annotations

import argparse
import faulthandler
import random
import re
import resource
import tempfile
import warnings
from pathlib import Path

import psutil
from mesh_samples import SAMPLES, write_sample

import cdmsgfem as cd

NUMBER = re.compile(rb"(?<![\w.])-?\d[\d.e+-]*")
ODD = b"0 -1 1 2 3 7 27 0.5 1e-320 1e30 1e308 nan inf 2147483648 99999999999999999999 x".split()


def damaged(data: bytes, rng: random.Random) -> bytes:
    """One fault. Most keep the file well-formed, so that they reach the later checks."""
    numbers, lines = list(NUMBER.finditer(data)), data.splitlines(keepends=True)
    kind, at = rng.random(), rng.randrange(len(data) + 1)
    if kind < 0.45 and numbers:
        start, end = rng.choice(numbers).span()
        return data[:start] + rng.choice([rng.choice(ODD), rng.choice(numbers)[0]]) + data[end:]
    if kind < 0.65 and lines:
        place = rng.randrange(len(lines))
        lines[place : place + rng.randrange(2)] = rng.sample(lines, rng.randrange(2))
        return b"".join(lines)
    if kind < 0.9:
        byte = rng.choice([rng.randrange(256), rng.choice(b'\0\1\xff \n,*"$.-')])
        return data[:at] + bytes([byte]) + data[at + 1 :]
    return data[:at] + rng.choice([b"", data[at + rng.randrange(1, 9) :]])


def is_read(path: Path, seconds: float) -> bool:
    faulthandler.dump_traceback_later(seconds, exit=True)
    try:
        if not 0 < cd.read_mesh(path).summary()["measure"] < float("inf"):
            raise AssertionError("the mesh has no measure")
    except cd.InputError:
        return False
    finally:
        faulthandler.cancel_dump_traceback_later()
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SAMPLES))
    parser.add_argument("--inputs", type=int, default=1000, help="for each format")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=20, help="for each input")
    parser.add_argument("--gigabytes", type=float, default=2, help="beyond those at the start")
    parser.add_argument("--folder", type=Path)
    arguments = parser.parse_args()
    folder = arguments.folder or Path(tempfile.mkdtemp())
    warnings.simplefilter("ignore", UserWarning)
    paths = [write_sample(name, folder, (2, 2, 1)) for name in arguments.names]
    cap = psutil.Process().memory_info().vms + int(arguments.gigabytes * 1e9)
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    for path in paths:
        print(f"{path}: ", end="", flush=True)
        if not is_read(path, arguments.seconds):
            raise AssertionError("the sample itself is refused")
        rng, read = random.Random(f"{arguments.seed} {path.name}"), 0
        files = [path, *folder.glob(f"{path.stem}.h5")] if path.suffix == ".xdmf" else [path]
        originals = {file: file.read_bytes() for file in files}
        for _ in range(arguments.inputs):
            data = originals[file := rng.choice(files)]
            for _ in range(rng.choice([1, 1, 2, 4])):
                data = damaged(data, rng)
            file.write_bytes(data)
            read += is_read(path, arguments.seconds)
            file.write_bytes(originals[file])
        print(f"{read} read, {arguments.inputs - read} refused", flush=True)


if __name__ == "__main__":
    main()
