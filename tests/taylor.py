"""Random parameters, and the order of Taylor's remainder for a gradient by them."""

import numpy as np
from dolfinx import fem


def field(domain, element, seed=0, mean=0.0, deviation=0.3):
    function = fem.Function(fem.functionspace(domain.mesh, element))
    rng = np.random.default_rng([seed, domain.mesh.comm.rank])
    function.x.array[:] = rng.normal(mean, deviation, len(function.x.array))
    function.x.scatter_forward()
    return function


def constants(domain, *values):
    return [fem.Constant(domain.mesh, np.array(value, dtype=float)) for value in values]


def assert_second_order(solved, goal, parameters):
    """``solved()`` gives the solution. All parameters move at once, each with an equal effect."""
    solution = solved()
    value, gradients = solution.value(goal), solution.gradient(goal, parameters)
    arrays, changes, slopes = zip(*map(_direction, parameters, gradients), strict=True)
    least = min(map(abs, slopes))
    assert least > 1e-6 * abs(value), slopes
    before, remainders = [array.copy() for array in arrays], []
    for step in 1e-2, 1e-3, -1e-3, 0:
        for array, start, change, slope in zip(arrays, before, changes, slopes, strict=True):
            array[...] = start + step * least / slope * change
        if step:
            remainders.append(solved().value(goal) - value - step * least * len(slopes))
    far, near, opposite = remainders
    assert abs(near) < abs(far) / 80 + 1e-11 * abs(value), (remainders, slopes)
    assert abs(near - opposite) < 1e-8 * least + 1e-12 * abs(value), (remainders, slopes)


def _direction(parameter, gradient):
    """A parameter's array, a random change of it, and the slope along that."""
    if isinstance(parameter, fem.Constant):
        change = np.random.default_rng(0).uniform(0.5, 1, parameter.value.shape)
        change = (change + change.T) * np.abs(parameter.value).max() / 10
        return parameter.value, change, np.sum(gradient * change)
    V = parameter.function_space
    change = field(V, parameter.ufl_element(), seed=99, deviation=0.1).x.array
    owned = V.dofmap.index_map.size_local * V.dofmap.bs
    slope = V.mesh.comm.allreduce(gradient.x.array[:owned] @ change[:owned])
    return parameter.x.array, change, slope
