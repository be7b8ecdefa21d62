"""A quick share of benchmarks/ugly_meshes.py: few kinds of form, on many drawn meshes."""

import pytest
from ugly_meshes import KINDS, least_eigenvalue, mass, order


@pytest.mark.parametrize(("kind", "varying"), [(KINDS[0], 0.5), (KINDS[3], 1), (KINDS[2], 0)])
def test_the_diffusion_matrix_is_semi_definite(kind, varying):
    assert min(least_eigenvalue(seed, [kind], varying) for seed in range(12)) > -1e-10


@pytest.mark.parametrize("kind", [KINDS[0], KINDS[4]], ids=lambda kind: kind[2])
def test_the_order_holds_under_a_tensor_that_jumps_and_varies(kind):
    for seed in range(4):
        found, degree = order(seed, [kind])
        assert found > degree + 0.7


@pytest.mark.parametrize("kind", [KINDS[0], KINDS[3]], ids=lambda kind: kind[0])
def test_narrow_loads_let_in_their_mass(kind):
    for seed in range(4 if kind == KINDS[0] else 1):
        assert mass(seed, [kind]) == pytest.approx((1, 1), rel=0.01)
