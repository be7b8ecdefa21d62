"""What a method is built from: the options, with every open choice made."""

from __future__ import annotations

from dataclasses import dataclass

from cdmsgfem.preconditioner.sparse.block_lu import Dropping


@dataclass(frozen=True)
class Overlap:
    """How to split the nodes, and how far to grow each part.

    ``by_vertices`` takes layers from the mesh, where it has better ones than the matrix's graph.
    ``half_layer`` puts the cut of ω half a layer beyond its last nodes, and not on them.
    """

    subdomains: int
    partition: str = "graph"
    overlap: int = 0
    oversampling: int = 0
    by_vertices: bool = False
    half_layer: bool = False


@dataclass(frozen=True)
class Factoring:
    """How to factorise a part. ``ordering`` is ``"dissection"``, ``"rcm"`` or ``"given"``, and
    ``tile`` nodes form one block of the factors.

    With an ``accuracy``, factors whose relative error on a smooth vector exceeds it are made again
    with a tighter τ, at last exactly and with pivoting.
    """

    dropping: Dropping = Dropping()
    ordering: str = "dissection"
    tile: int = 1
    accuracy: float | None = None


@dataclass(frozen=True)
class CoarseSpace:
    """``kind`` is ``"spectral"`` or ``"pou"``.

    ``rough`` ends the eigensolves after the least work that gives a usable space.
    """

    kind: str
    threshold: float | None
    eigenvectors: int | None
    energy: str
    eigensolver: str
    rough: bool = False

    def __str__(self) -> str:
        if self.kind == "pou":
            return "partition-of-unity coarse space"
        size = f"λ > {self.threshold:g}" if self.threshold else f"{self.eigenvectors} eigenvectors"
        return f"{'rough ' * self.rough}{self.eigensolver}, {self.energy} energy, {size}"


@dataclass(frozen=True)
class Settings:
    """``method`` is a key of ``methods.METHODS``. Each reads the parts that concern it.

    Multigrid has a ``smoother``, which is another such key. Its first coarse level is a
    ``subspace``: the ``"linear"`` elements, or ``"aggregates"``.
    """

    method: str
    layout: Overlap = Overlap(1)
    factoring: Factoring = Factoring()
    coarse: CoarseSpace | None = None
    smoother: str | None = None
    subspace: str | None = None

    def smoothing(self) -> Settings:
        """The method without a multigrid cycle around it."""
        return Settings(self.smoother, self.layout, self.factoring) if self.smoother else self

    def shares_structure_with(self, other: Settings) -> bool:
        """Whether a method's parts and their order can serve both."""
        ours, theirs = (
            (s.method, s.smoother, s.subspace, s.layout, s.factoring.ordering, s.factoring.tile)
            for s in (self, other)
        )
        return ours == theirs
