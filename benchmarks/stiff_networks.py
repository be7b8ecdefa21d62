"""Drawn stiff networks, against SciPy's Radau method on equations that share no code with ours.

    python benchmarks/stiff_networks.py [--first 0] [--count 200] [--tolerance 1e-3]

A network runs in a well-mixed batch or in a column of finite volumes, in drawn units, and is fed by
a pulse, a record or a periodic source. Its laws are written once, for NumPy and for UFL alike.
"""

import argparse
import itertools
import time
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from scipy.integrate import solve_ivp

import cdmsgfem as cd

CELLS, TRACE = 16, 1e-6


def binding(c, k):
    rate = k[0] * c[0] * c[1] - k[1] * c[2]
    return [-rate, -rate, rate]


def titration(c, k):
    return [-k[0] * c[0] * c[1], -k[0] * c[0] * c[1]]


def traps(c, k):
    capture = k[0] * c[0] * (k[2] - c[1]) - k[1] * c[1]
    return [-capture, capture]


def monod(c, k):
    uptake = k[0] * c[0] / (k[1] + c[0]) * c[1]
    return [-uptake, 0.5 * uptake - k[2] * c[1]]


def chain(c, k):
    return [-k[0] * c[0], k[0] * c[0] - k[1] * c[1], k[1] * c[1] - k[2] * c[2]]


def robertson(c, k):
    slow, fast, faster = k[0] * c[0], k[1] * c[1] * c[2], k[2] * c[1] ** 2
    return [fast - slow, slow - fast - faster, faster]


# For a run of length one: the decades of each constant and of each initial value, where None is
# zero, and which species are mobile.
NETWORKS = {
    binding: ([(1, 7), (0, 6), None], [(-1, 0), (-1, 0), None], [1, 1, 1]),
    titration: ([(1, 7), None, None], [None, (-1, 0)], [1, 0]),
    traps: ([(1, 7), (-2, 5), (-1, 0.5)], [None, None], [1, 0]),
    monod: ([(1, 1.9), (-2, 0), (-1, 0.5)], [(-0.5, 0), (-6, -1)], [1, 0]),
    chain: ([(-1, 4), (-1, 6), (-1, 2)], [(-1, 0), None, None], [1, 1, 0]),
    robertson: ([(0, 2), (5, 7), (8, 10)], [(0, 0), None, None], [1, 1, 1]),
}


@dataclass
class Drawn:
    """A problem without units. Its species have the ``units``, and its run the ``duration``."""

    seed: int

    def __post_init__(self):
        random = np.random.default_rng(self.seed)

        def drawn(decades):
            return np.array([10 ** random.uniform(*each) if each else 0.0 for each in decades])

        self.law = list(NETWORKS)[self.seed % len(NETWORKS)]
        constants, initial, mobile = NETWORKS[self.law]
        self.constants, self.is_column = drawn(constants), self.seed // len(NETWORKS) % 2 == 1
        self.cells = CELLS if self.is_column else 1
        self.x = (np.arange(self.cells) + 0.5) / self.cells
        profile = 1 + self.is_column * 0.9 * np.cos(
            np.outer(random.uniform(2, 9, len(initial)), self.x)
        )
        self.initial = drawn(initial)[:, None] * profile
        self.diffusion, self.velocity = (
            np.outer(drawn([(-3, 0), (-1, 0.7)]), mobile) * self.is_column
        )
        self.units, self.duration = drawn([(-9, 25)] * len(initial)), 10 ** random.uniform(-6, 9)
        self.frames = np.array([0, *np.sort(random.uniform(0.02, 1, 3)), 1])

        self.feeding = str(random.choice(["pulse", "record", "periodic", "constant"]))
        mass = 10 ** random.uniform(-1, 0.5)
        if self.feeding == "pulse":
            self.rows = random.uniform(0.05, 0.6) + np.array(
                [0, length := 10 ** random.uniform(-3.9, -1)]
            )
            self.amounts = np.array([mass / length, 0])
        elif self.feeding == "record":
            self.rows = np.sort(random.uniform(0, 1, 8))
            self.amounts = 2 * mass * random.random(8) * (random.random(8) < 0.6)
        else:
            self.rows, self.amounts = np.zeros(1), np.array([mass])
        self.frequency = random.uniform(2, 12) * (self.feeding == "periodic")

    def __str__(self):
        vessel = "column" if self.is_column else "batch"
        return f"{self.seed}: {self.law.__name__} in a {vessel}, {self.feeding}"

    def feed(self, t):
        """The first species' source in a batch, or its flux into a column."""
        row = np.searchsorted(self.rows, t, side="right") - 1
        return (row >= 0) * self.amounts[row] * (1 + np.sin(2 * np.pi * self.frequency * t))

    def reference(self):
        """u by frame, by species and by cell: two-point fluxes with upwinding, and Radau."""
        n, shape = self.cells, self.initial.shape
        differences = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
        upwind = sp.eye_array(n, k=-1) - sp.eye_array(n)
        transport = sp.block_diag(
            [
                self.is_column * (b * n * upwind - A * n**2 * differences.T @ differences)
                for A, b in zip(self.diffusion, self.velocity, strict=True)
            ]
        ).toarray()
        inlet = n * np.eye(1, self.initial.size)[0]

        def slopes(t, y, first, last):
            rates = np.array(self.law(y.reshape(*shape, -1), self.constants)).reshape(y.shape)
            return transport @ y + rates + self.feed(min(max(t, first), last)) * inlet[:, None]

        def jacobian(t, y, *ends):
            return slopes(t, y[:, None] + 1e-40j * np.eye(len(y)), *ends).imag * 1e40

        y, found = self.initial.ravel(), [self.initial]
        for start, end in itertools.pairwise(np.union1d(self.frames, self.rows)):
            ends = start + 1e-13, end - 1e-13
            run = solve_ivp(
                slopes,
                (start, end),
                y,
                "Radau",
                vectorized=True,
                args=ends,
                jac=jacobian,
                rtol=1e-7,
                atol=1e-16,
            )
            assert run.success, run.message
            y = run.y[:, -1]
            found += [y.reshape(shape)] * (end in self.frames)
            self.peaks = np.maximum(
                getattr(self, "peaks", 0), run.y.reshape(len(self.initial), -1).max(axis=1)
            )
        return np.array(found)

    def ours(self, **keywords):
        """The same from ``evolve``, in the drawn units, and its last frame."""
        T, units, line = self.duration, self.units, cd.meshes.interval(max(self.cells, 3))
        k, scale = (fem.Constant(line.mesh, x) for x in (self.constants, np.append(units, T)))
        names, record = (
            "abc"[: len(units)],
            cd.Table([-1, *self.rows], [0, *self.amounts], steps=True),
        )

        def source(x, t):
            return (
                (record.at(t / T) if self.feeding == "record" else self.feed(t / T)) * units[0] / T
            )

        def rates(c):
            plain = self.law([c[name] / scale[i] for i, name in enumerate(names)], k)
            return {name: plain[i] * scale[i] / scale[len(names)] for i, name in enumerate(names)}

        species = {}
        for i, name in enumerate(names):
            fed = source if i == 0 else lambda x: 0 * x[0]
            data = {"total_flux": {"left": (lambda x, t: -source(x, t)) if i == 0 else 0.0}}
            species[name] = cd.ConvectionDiffusion(
                line,
                diffusion=self.diffusion[i] / T,
                velocity=self.velocity[i] / T,
                **(data if self.is_column else {"source": fed}),
            )
        initial = {
            name: lambda x, i=i: units[i] * self.initial[i, (x[0] * self.cells).astype(int)]
            for i, name in enumerate(names)
        }
        model = cd.ReactiveTransport(species, rates)
        frames = list(cd.evolve(model, initial, T * self.frames, scheme="ccfv", **keywords))
        found = [[frame[name].at(self.x) for name in names] for frame in frames]
        return np.array(found) / units[:, None], frames

    def error(self, found):
        """The largest over a frame's range. A batch has no range, and takes its value."""
        exact = self.reference()
        ranges = np.ptp(exact, axis=2) if self.is_column else np.abs(exact[:, :, 0])
        return (
            np.abs(found - exact).max(axis=2) / np.maximum(ranges, TRACE * self.peaks + 1e-13)
        ).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--tolerance", type=float, default=1e-3)
    arguments, errors = parser.parse_args(), []
    warnings.simplefilter("error", UserWarning)
    for seed in range(arguments.first, arguments.first + arguments.count):
        problem, start = Drawn(seed), time.process_time()
        try:
            found, frames = problem.ours(time_tolerance=arguments.tolerance)
        except (cd.ConvergenceError, UserWarning) as error:
            errors.append(np.inf)
            print(f"{problem}: {error}", flush=True)
            continue
        seconds, steps = (
            time.process_time() - start,
            sum(int(f.report.reason.split()[0]) for f in frames[1:]),
        )
        errors.append(problem.error(found) / arguments.tolerance)
        print(f"{problem}: {errors[-1]:.2g} tolerances, {steps} steps, {seconds:.1f} s", flush=True)
    errors = np.array(errors)
    print(
        f"{len(errors)} problems: {np.isinf(errors).sum()} raised, and {(errors > 10).sum()} "
        f"erred by over 10 tolerances. The median is {np.median(errors):.2g}, and the "
        f"largest {errors.max():.2g}."
    )


if __name__ == "__main__":
    main()
