"""The kinds of goal. Each gives its value, and states itself as a functional of u."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr

from cdmsgfem.assembly.integrals import Integrals, integrals
from cdmsgfem.assembly.vectors import filled, owned_part, summed
from cdmsgfem.data.borrowed import borrowed
from cdmsgfem.data.coefficient import region_cells
from cdmsgfem.data.points import read_points
from cdmsgfem.data.sampling import face_rule, point_text
from cdmsgfem.data.traces import face_marks
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.discrete.strong import multiplicities
from cdmsgfem.errors import InputError
from cdmsgfem.forms import budget, cg
from cdmsgfem.forms.boundary import AddedFlux
from cdmsgfem.forms.equation import Counted
from cdmsgfem.forms.geometry import face_jacobian
from cdmsgfem.forms.interfaces import Contact
from cdmsgfem.forms.terms import normal_diffusion
from cdmsgfem.meshes import Domain
from cdmsgfem.meshes.geometry import jacobian_degree
from cdmsgfem.results.exchanges import Exchanges
from cdmsgfem.results.state import State
from cdmsgfem.results.terms import BudgetTerms
from cdmsgfem.runtime.parallel import anywhere, together

MAX_QUADRATURE = 12  # the degree for a user's form that states none
Rate = NDArray | None  # the slopes of a species with laws, as its budget takes them


class Functional(NamedTuple):
    """J(u) = ``form`` + ``weights`` · u − F(u; ``reactions``) + ``on_rates`` · r(u).

    F is the scheme's residual, and r has the rates at the nodes. These arrays are by owned unknown,
    and None stands for zero. ``on_shares`` has any further derivatives by the shares of screens.
    An outflow that a condition or an interface sets is ``counted``, and ``others`` is the form
    without their terms.
    """

    form: ufl.Form = ufl.Form([])
    weights: NDArray | None = None
    reactions: NDArray | None = None
    on_rates: NDArray | None = None
    on_shares: NDArray | None = None
    counted: Counted | None = None
    others: ufl.Form = ufl.Form([])


class Goal:
    """What all kinds have. The methods are collective."""

    def _functional(self, problem: DiscreteProblem, u: fem.Function, rate: Rate) -> Functional:
        raise NotImplementedError

    def _value(self, state: State) -> float:
        problem = state.terms.problem
        form, weights, *_ = self._functional(problem, state.u, state.rate)
        here = 0.0 if weights is None else weights @ owned_part(state.u.x)
        if not form.empty():
            here += local_sum(integrals(problem.mesh, form)[0])
        return problem.mesh.comm.allreduce(float(here))

    def _shapes(self, u: fem.Function) -> tuple[list[Any], list[Any]]:
        """The locators and expressions that a mesh must resolve: in its cells, and on its faces."""
        return [], []


@dataclass(frozen=True)
class Outflow(Goal):
    """The goal ∫ (−A∇u + bu)·n over a part of the boundary, as ``Solution.outflow`` gives it.

    Args:
        boundary: A name, a tag or a locator, or the key of a river or of a fixed part; by default
            the whole boundary.
    """

    boundary: Any = None

    def _value(self, state: State) -> float:
        return state.outflow(self.boundary)

    def _functional(self, problem: DiscreteProblem, u: fem.Function, rate: Rate) -> Functional:
        boundary, eq, V = problem.data.boundary, problem.equation, problem.V
        chosen = np.ones(len(boundary.facets), dtype=bool)
        if problem.fluid and _exchanging(problem.fluid.problem, self.boundary):
            raise InputError(
                "What a flow's river or fixed part takes of a carried species has no estimate and "
                "no gradient. Give a goal of u there, such as an Integral."
            )
        if tags := _exchanging(problem, self.boundary):  # a river may run along the boundary too
            also = [part.tag for part in boundary.parts["robin"] if part.key == self.boundary]
            chosen = np.isin(boundary.marks, also)
        elif self.boundary is not None:
            chosen = boundary.select("boundary", self.boundary)
        trial, marks = (
            ufl.TrialFunction(V),
            face_marks(problem.sampler, boundary.facets, 1.0 * chosen),
        )
        form, others = (
            budget.outflow(
                trial, marks, 1.0, replace(eq, conditions=each, fixed=()), problem.scheme
            )
            for each in (eq.conditions, ())
        )
        reactions = None
        if anywhere(V.mesh.comm, (chosen & problem.fixed).any()):
            shares, correction = _at_fixed_nodes(problem, chosen, u, rate)
            reactions = owned_part(shares.x)
            # Where both are one, this difference of the marks and the shares vanishes exactly.
            unshared = (marks - 1) + filled(fem.Function(V), 1 - reactions)
            correction += cg.fixed_flux(trial, unshared, eq, 1.0)
            form, others = form + correction, others + correction
        one = fem.Constant(V.mesh, 1.0)
        for each in (each for each in eq.interfaces if each.tag in tags):
            leaving, entering = each.flux(trial, one, eq, problem.scheme.wall(trial, eq))
            form += leaving - entering
        if held := [problem.held[tag].dof_indices()[0] for tag in tags if tag in problem.held]:
            counted = Exchanges(problem).has_node
            is_held = np.isin(np.arange(len(counted)), np.concatenate(held))
            reactions = 1.0 * (counted & is_held)[: V.dofmap.index_map.size_local]
        holding = [part.tag for part in boundary.all_parts if part.kind.holds_u]
        is_set = anywhere(V.mesh.comm, np.isin(boundary.marks[chosen], holding).any())
        is_set |= bool(tags) or any(isinstance(each, AddedFlux) for each in eq.conditions)
        return Functional(
            ufl.replace(form, {trial: u}),
            reactions=reactions,
            counted=Counted(marks, tuple(tags)) if is_set else None,
            others=ufl.replace(others, {trial: u}),
        )

    def _shapes(self, u: fem.Function) -> tuple[list[Any], list[Any]]:
        return [], [self.boundary]


@dataclass(frozen=True)
class Integral(Goal):
    """The goal ∫u over a region.

    Args:
        region: A name, a tag or a locator; by default the whole mesh.
    """

    region: Any = None

    def _functional(self, problem: DiscreteProblem, u: fem.Function, rate: Rate) -> Functional:
        sampler, mesh = problem.sampler, problem.mesh
        inside = np.full(len(sampler.cells), float(self.region is None))
        if self.region is not None:
            inside[region_cells("region", self.region, problem.data.domain, sampler)] = 1.0
        dx = ufl.dx(mesh, degree=problem.degree + jacobian_degree(mesh))
        return Functional(sampler.cellwise(inside) * u * dx)

    def _shapes(self, u: fem.Function) -> tuple[list[Any], list[Any]]:
        return [self.region], []


@dataclass(frozen=True, eq=False)
class ValueAt(Goal):
    """The goal Σ wₖ u(xₖ), with u as ``Solution.at`` gives it.

    With the misfits of some measurements as weights, its gradient is that of half their squares.

    Args:
        points: The rows of an (n, d) array.
        weights: One for each point; by default all are 1.
    """

    points: ArrayLike
    weights: ArrayLike | None = None

    def _functional(self, problem: DiscreteProblem, u: fem.Function, rate: Rate) -> Functional:
        V, x = problem.V, read_points("points", self.points, problem.mesh)
        hits, vector = problem.sampler.finder.find(x), fem.Function(V).x
        if not len(x):
            raise InputError("ValueAt has no point. Give at least one.")
        if not hits.counts.all():
            where = point_text(x[hits.counts.argmin()])
            raise InputError(f"ValueAt: the point {where} lies outside the mesh.")
        with together(V.mesh.comm):
            shares = self._checked_weights(len(x)) / hits.counts
        if len(hits.cells):
            basis = V.element.basix_element.tabulate(0, hits.X)[0, :, :, 0]
            np.add.at(vector.array, V.dofmap.list[hits.cells], shares[hits.points, None] * basis)
        return Functional(weights=owned_part(summed(vector)))

    def _checked_weights(self, count: int) -> NDArray:
        try:
            weights = np.ravel(np.ones(count) if self.weights is None else self.weights)
        except ValueError:
            weights = np.array([None])
        if (
            weights.dtype.kind not in "iuf"
            or len(weights) != count
            or not np.isfinite(weights).all()
        ):
            raise InputError(
                f"weights must hold a finite number for each of the {count} points, "
                f"not {self.weights!r:.60}."
            )
        return weights


@dataclass(frozen=True)
class OwnForm(Goal):
    """A user's ``function`` from u to a form, which may have been written for a coarser mesh."""

    function: Callable[[fem.Function], ufl.Form]

    def _functional(self, problem: DiscreteProblem, u: fem.Function, rate: Rate) -> Functional:
        with together(problem.mesh.comm):
            form = self._called(u)
        return Functional(ufl.Form([_moved(each, problem) for each in form.integrals()]))

    def _shapes(self, u: fem.Function) -> tuple[list[Any], list[Any]]:
        by_type = map(self._called(u).integrals_by_type, ("cell", "exterior_facet"))
        cells, faces = ([each.integrand() for each in among] for among in by_type)
        return cells, faces

    def _called(self, u: fem.Function) -> ufl.Form:
        example = "such as lambda u: u**2 * ufl.dx"
        try:
            form = self.function(u)
        except Exception as error:
            raise InputError(
                f"goal failed with {type(error).__name__}: {error!s:.200}. It must be a function "
                f"from u to a UFL form, {example}."
            ) from error
        if not isinstance(form, ufl.Form) or form.empty() or form.arguments():
            raise InputError(
                f"goal must return a UFL form without test or trial functions, {example}."
            )
        return form


def goal_of(given: Any) -> Goal:
    """What the user gave as a goal."""
    if isinstance(given, Goal):
        return given
    if not callable(given) or isinstance(given, type | Expr | ufl.Form):
        raise InputError(
            "goal must be Outflow(boundary), Integral(region), ValueAt(points) or a function from "
            f"u to a UFL form, not {given!r:.60}."
        )
    return OwnForm(given)


def local_sum(form: Integrals) -> float:
    """This rank's share of a form of rank 0."""
    return sum(float(part.kernel.tabulate(part.entities).sum()) for part in form.parts)


def _exchanging(problem: DiscreteProblem, key: Any) -> list[int]:
    """The tags of the rivers and fixed parts that were given by a key."""
    parts = problem.data.interfaces.all_parts
    return [part.tag for part in parts if part.kind is not Contact and part.key == key]


def _at_fixed_nodes(
    problem: DiscreteProblem, chosen: NDArray, u: fem.Function, rate: Rate
) -> tuple[fem.Function, ufl.Form]:
    """The share of each fixed node's residual that some faces count in their outflow.

    Faces share a node by their |F| nᵀAn. The form is zero, but its derivatives are those of the
    outflow through these weights.
    """
    V, eq, sampler, terms = (
        problem.V,
        problem.equation,
        problem.sampler,
        BudgetTerms(problem, rate is not None),
    )
    nodes, shares, residuals = terms.at_fixed_faces(owned_part(u.x), rate)
    total, is_chosen = fem.Function(V), chosen[problem.fixed, None]
    total.x.array[:] = multiplicities(V, nodes, shares * is_chosen)
    amounts = (residuals * shares * (total.x.array[nodes] - is_chosen)).sum(axis=1)
    facets, delta = problem.data.boundary.facets[problem.fixed], normal_diffusion(eq.A, eq.n)
    weights = sampler.on_faces(face_jacobian(V.mesh.ufl_domain()) * delta, facets)
    weights = np.where(weights > 0, weights * face_rule(V.mesh, 1)[1].sum(), np.inf)
    return total, face_marks(problem.sampler, facets, amounts / weights) * delta * eq.ds(degree=1)


def _moved(integral: ufl.Integral, problem: DiscreteProblem) -> ufl.Integral:
    """The integral on the problem's mesh, with a rule that its derivatives keep."""
    kind, tag, mesh = integral.integral_type(), integral.subdomain_id(), problem.mesh
    if kind not in ("cell", "exterior_facet", "interior_facet"):
        raise InputError(f"goal has an integral of the type {kind!r}. Use dx, ds or dS.")
    integrand, tags = borrowed("goal", integral.integrand(), problem.sampler), None
    degree = estimate_total_polynomial_degree(integrand) + jacobian_degree(mesh)
    metadata = {"quadrature_degree": min(degree, max(MAX_QUADRATURE, 2 * problem.degree))}
    if tag != "everywhere":
        tags = _own_tags(integral.subdomain_data(), problem.data.domain)
        if not anywhere(mesh.comm, (tagged := np.isin(tags.values, tag)).any()):
            raise InputError(
                f"goal integrates over the tag {tag}, which its measure does not have."
            )
        if kind == "cell":
            inside = np.isin(problem.sampler.cells, tags.indices[tagged])
            integrand = ufl.conditional(problem.sampler.cellwise(1.0 * inside) > 0.5, integrand, 0)
            tag, tags = "everywhere", None
    return ufl.Integral(
        integrand, kind, mesh.ufl_domain(), tag, metadata | integral.metadata(), tags
    )


def _own_tags(tags: Any, domain: Domain) -> Any:
    """A measure's MeshTags, or those that refinement has made of them."""
    if not hasattr(tags, "topology"):
        raise InputError("goal has a measure with a tag, but without MeshTags as subdomain_data.")
    if getattr(tags.topology, "_cpp_object", tags.topology) is domain.mesh.topology._cpp_object:
        return tags
    if domain._lineage and any(tags is each for each in domain._lineage.tags):
        return domain.cell_tags if tags.dim == domain.cell_tags.dim else domain.facet_tags
    raise InputError(
        "goal has a measure whose tags cannot follow the mesh as it is refined. State the "
        "problem on a Domain(mesh, cell_tags, facet_tags) that has those very tags."
    )
