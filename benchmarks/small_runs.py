"""Small stiff runs against SciPy's BDF, and the linear solves of a narrow pulse.

    python benchmarks/small_runs.py [langmuir] [desorption] [pulse]

SciPy gets central finite volumes and the exact sparse Jacobian. Both sides try several meshes and
tolerances, and the fastest run that meets the error counts. Times include stating the problem.
"""

import argparse
import itertools
import time

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp

import cdmsgfem as cd

FINE = (np.arange(20_000) + 0.5) / 20_000


def centres(n):
    return (np.arange(n) + 0.5) / n


def second_difference(n, ends):
    """On n cells of width one. An end of −1 is closed, and one of −3 is held at zero."""
    matrix = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    matrix[0, 0] = matrix[-1, -1] = ends
    return matrix.tocsr()


class Langmuir:
    """c = 1 flows into a column with m = 20c / (1 + 20c). The error is ∫|c − the exact wave|."""

    A, b, end = 5e-4, 0.3, 2.5
    errors = (1e-3, 3e-4)
    ours = list(itertools.product((100, 200, 400), (1e-1, 1e-2)))
    theirs = list(itertools.product((200, 400, 800), (1e-2, 1e-3, 1e-4)))

    def __init__(self):
        speed = self.b / self.content(1.0)
        c = np.linspace(1, 0, 200_001)[1:-1]
        x = np.cumsum(self.A / (speed * self.content(c) - self.b * c)) * (c[0] - c[1])
        x += speed * self.end - x[0] - np.trapezoid(self.content(c), x) / self.content(1.0)
        self.exact = np.interp(FINE, x, c, left=1, right=0)

    def content(self, c):
        return self.b * c + 20 * c / (1 + 20 * c)

    def by_us(self, n, tolerance):
        data = {"diffusion": self.A, "velocity": self.b, "storage": self.b}
        pde = cd.ConvectionDiffusion(cd.meshes.interval(n), total_flux={"left": -self.b}, **data)
        model = cd.ReactiveTransport(
            {"c": pde}, stored=lambda c: {"c": 20 * c["c"] / (1 + 20 * c["c"])}
        )
        *_, last = cd.evolve(model, 0.0, [0, self.end], time_tolerance=tolerance)
        return lambda: np.abs(last["c"].at(FINE) - self.exact).mean()

    def by_scipy(self, n, tolerance):
        carried = sp.diags_array([0.5, -0.5], offsets=[-1, 1], shape=(n, n)).tolil()
        carried[0, 0] = carried[-1, -1] = -0.5
        L = (self.A * n**2 * second_difference(n, -1) + self.b * n * carried).tocsr()
        inflow = np.eye(1, n)[0] * self.b * n

        def concentration(q):
            p = self.b + 20 - 20 * q
            return (np.sqrt(p**2 + 80 * self.b * q) - p) / (40 * self.b)

        def jacobian(t, q):
            return L @ sp.diags_array(1 / (self.b + 20 / (1 + 20 * concentration(q)) ** 2))

        run = solve_ivp(
            lambda t, q: L @ concentration(q) + inflow,
            *((0, self.end), np.zeros(n), "BDF", [self.end]),
            jac=jacobian,
            rtol=tolerance,
            atol=tolerance,
        )
        return lambda: np.abs(
            np.interp(FINE, centres(n), concentration(run.y[:, -1])) - self.exact
        ).mean()


class Desorption:
    """A ramp of 8 K/s empties the traps of a slab. The error is the flux's, over its peak."""

    width, sites, times = 2e-5, 1e25, np.linspace(0, 60, 61)
    errors = (3e-2, 1e-2)
    ours = list(itertools.product((25, 100), (1e-1, 1e-2)))
    theirs = list(itertools.product((25, 100), (1e-2, 1e-3, 1e-4)))

    def __init__(self):
        self.exact = self._flux_by_scipy(800, 1e-7)

    @staticmethod
    def constants(t, exp):
        kT = 8.617e-5 * (300 + 8 * t)
        return 4.1e-7 * exp(-0.39 / kT), 9e-17 * exp(-0.39 / kT), 1e13 * exp(-1.0 / kT)

    def error(self, flux):
        return np.abs(flux - self.exact).max() / self.exact.max()

    def by_us(self, n, tolerance):
        slab = cd.meshes.interval(n, ends=(0, self.width))
        clock = fem.Constant(slab.mesh, 0.0)
        D, k, p = self.constants(clock, ufl.exp)

        def rates(c):
            capture = k * c["mobile"] * (self.sites - c["trapped"]) - p * c["trapped"]
            return {"mobile": -capture, "trapped": capture}

        mobile = cd.ConvectionDiffusion(slab, diffusion=D, dirichlet=0.0)
        model = cd.ReactiveTransport(
            {"mobile": mobile, "trapped": cd.ConvectionDiffusion(slab)}, rates
        )
        initial = {"mobile": 0.0, "trapped": 0.1 * self.sites}
        frames = cd.evolve(model, initial, self.times, clock=clock, time_tolerance=tolerance)
        flux = np.array([frame["mobile"].outflow("left") for frame in frames])
        return lambda: self.error(flux)

    def by_scipy(self, n, tolerance):
        flux = self._flux_by_scipy(n, tolerance)
        return lambda: self.error(flux)

    def _flux_by_scipy(self, n, tolerance):
        L = second_difference(n, -3) * (n / self.width) ** 2

        def slopes(t, y):
            (D, k, p), (mobile, trapped) = self.constants(t, np.exp), y.reshape(2, n)
            capture = k * self.sites * mobile * (1 - trapped) - p * trapped
            return np.concatenate([D * (L @ mobile) - capture, capture])

        def jacobian(t, y):
            (D, k, p), (mobile, trapped) = self.constants(t, np.exp), y.reshape(2, n)
            a = sp.diags_array(k * self.sites * (1 - trapped))
            b = sp.diags_array(k * self.sites * mobile + p)
            return sp.block_array([[D * L - a, b], [a, -b]], format="csc")

        start, least = np.repeat([0.0, 0.1], n), np.repeat([1e-6, 1e-3], n)
        run = solve_ivp(
            slopes,
            (0, 60),
            start,
            "BDF",
            self.times,
            jac=jacobian,
            rtol=tolerance,
            atol=tolerance * least,
        )
        return self.constants(self.times, np.exp)[0] * run.y[0] * self.sites * 2 * n / self.width


def timed(run, settings):
    """The seconds and the error of each setting."""
    run(*settings[0])  # which compiles
    results = []
    for setting in settings:
        start = time.perf_counter()
        error = run(*setting)
        results.append((time.perf_counter() - start, error(), *setting))
    return results


def race(case, verbose):
    ours, theirs = timed(case.by_us, case.ours), timed(case.by_scipy, case.theirs)
    for who, results in (("we", ours), ("SciPy", theirs)) if verbose else ():
        for result in results:
            print("  {}: {:.2f} s, error {:.1e}, {} cells, tolerance {:g}".format(who, *result))
    for error in case.errors:
        a, b = (
            min((x for x in runs if x[1] <= error), default=[np.nan]) for runs in (ours, theirs)
        )
        print(f"{type(case).__name__} to {error:g}: {a[0]:.2f} s, SciPy {b[0]:.2f} s")


def pulse():
    """A Gaussian travels 50 times its width. The error is that of the curve at a well."""
    times, D, line = np.linspace(0, 600, 41), 0.05, cd.meshes.interval(1000, ends=(0, 1000))

    def exact(x, t):
        variance = 100 + 2 * D * t
        return 10 / np.sqrt(variance) * np.exp(-((x[0] - 100 - t) ** 2) / (2 * variance))

    pde = cd.ConvectionDiffusion(line, diffusion=D, velocity=1.0, dirichlet={"left": 0.0})
    for tolerance in (1e-2, 3e-3, 1e-3, 3e-4):
        frames = list(cd.evolve(pde, exact, times, time_tolerance=tolerance, degree=2))
        curve, wanted = np.array([frame.at([600.0])[0] for frame in frames]), exact([600.0], times)
        solves = sum(frame.report.iterations for frame in frames)  # direct ones, at this size
        error = np.abs(curve - wanted).max() / wanted.max()
        print(f"pulse at a tolerance of {tolerance:g}: error {error:.1e}, {solves} linear solves")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=["langmuir", "desorption", "pulse"])
    parser.add_argument("--verbose", action="store_true", help="show each run")
    arguments = parser.parse_args()
    for name in arguments.cases:
        if name == "pulse":
            pulse()
        else:
            race({"langmuir": Langmuir, "desorption": Desorption}[name](), arguments.verbose)
