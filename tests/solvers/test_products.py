"""A stage's product with K follows from the earlier solves."""

import numpy as np
import pytest

import cdmsgfem as cd
from cdmsgfem.discrete.system import System
from cdmsgfem.solvers.products import Products


@pytest.mark.mpi
@pytest.mark.parametrize("reaction", [0.0, 1e4, lambda x, t: 5.0 * (t > 0.2) + 0 * x[0]])
def test_known_products_are_right_and_spare_most_passes(reaction, monkeypatch):
    of, derivative, errors, passes = Products.of, System.derivative, [], []

    def checked(products, vector):
        product, system = of(products, vector), products._system
        scale = np.abs(derivative(system, vector * (-1) ** np.arange(len(vector)))).max()
        errors.append(np.abs(product - derivative(system, vector)).max() / scale)
        return product

    def counted(system, *arguments, **keywords):
        passes.append(1)
        return derivative(system, *arguments, **keywords)

    monkeypatch.setattr(Products, "of", checked)
    monkeypatch.setattr(System, "derivative", counted)
    pde = cd.ConvectionDiffusion(
        cd.meshes.rectangle(12), diffusion=0.1, velocity=(1, 0), reaction=reaction, dirichlet=0.0
    )
    list(cd.evolve(pde, 1.0, [0, 0.2, 0.4], dt=0.01))
    assert len(errors) == 80 and max(errors) < 1e-12
    assert reaction == 1e4 or len(passes) < 30
