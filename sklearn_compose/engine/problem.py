"""All that the engine knows of a problem.

The engine minimises ``f(x) + h(x)``. A `Problem` is the smooth composition ``f``;
``h`` is a `~sklearn_compose.engine.penalty.Penalty`.
"""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, Self, TypeAlias

from sklearn_compose._costs import EpochCosts as EpochCosts
from sklearn_compose._typing import Array, Indices, Mask

#: Maps a point to an estimate of the gradient of ``f`` there.
GradientEstimate: TypeAlias = Callable[[Array], Array]


class Snapshot(Protocol):
    """The exact value and gradient of ``f`` at ``x``."""

    @property
    def x(self) -> Array: ...

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...

    @property
    def scale(self) -> float:
        """What a gap is relative to: the size of ``value`` before its terms cancel."""

    @property
    def rounding(self) -> float:
        """The rounding error of ``value``. Smaller changes carry no information."""


class GradientSource(Protocol):
    """What an epoch draws its gradients from."""

    def estimates(
        self, snapshot: Any, batch_sizes: tuple[int, ...], count: int
    ) -> Iterable[GradientEstimate]:
        """Draw ``count`` variance-reduced estimates, each exact at the snapshot.

        An estimate keeps its batch, so it may be evaluated at several points. A batch
        as large as its sum is that sum.
        """


class Problem(GradientSource, Protocol):
    """A smooth composition of finite sums."""

    #: Values and Jacobians of single components that have been evaluated so far.
    oracle_calls: int

    def snapshot(self, x: Array) -> Snapshot:
        """Evaluate every sum in full."""


class Approximation(Protocol):
    """A positive definite matrix that is near a Hessian plus a ridge, and is cheap to invert."""

    diagonal: Array
    #: The effective number of unknowns: those that the data, and not the ridge, determine.
    dimension: float
    #: Whether it is so well conditioned that rounding to float32 does no harm.
    is_single: bool

    def matvec(self, vector: Array) -> Array: ...

    def solve(self, rhs: Array) -> Array: ...


class Hessian(Protocol):
    """A model ``P - N`` of the Hessian of ``f``, with both parts positive semidefinite."""

    @property
    def formable(self) -> bool:
        """Whether a square array of this order is affordable."""

    @property
    def rank(self) -> int:
        """The number of rows of `root`."""

    @property
    def convex(self) -> bool:
        """Whether ``P - N`` is known to be positive semidefinite."""

    def parts(self) -> tuple[Array, Array]:
        """Return ``P`` and ``N`` as arrays."""

    def root(self) -> tuple[Array, Mask] | None:
        """Return rows whose outer products sum to ``P + N``, and which are those of ``N``.

        Return None if they are too many.
        """

    def matvec(self, vector: Array) -> Array:
        """Multiply by ``P - N``."""

    def preconditioner(self, shift: Array) -> Callable[[Array], Array] | None:
        """Return a near inverse of ``P - N + diag(shift)``, if there is a cheap one."""

    def structured(self, ridge: Array | float, earlier: Any) -> tuple[Approximation, Array]:
        """Return ``A`` and a few rows ``U``, with ``A + U.T @ U`` near ``P + N + diag(ridge)``.

        Parts of an ``earlier`` ``A`` of the same problem may be used again.
        """

    def diagonal(self) -> Array:
        """Return the diagonal of ``P + N``."""

    def outer_diagonal(self) -> Array:
        """Return the part of ``P``'s diagonal that is the outer function's, and no term's."""

    def of_intercepts(self) -> tuple[Indices, Array]:
        """Return the positions of the intercepts, and their block of ``P - N``."""

    def convexified(self) -> Self:
        """Return ``P + N``, which stands in where ``P - N`` is indefinite."""

    def restrict(self, free: Indices) -> Self:
        """Keep only these rows and columns."""


class Terms(GradientSource, Protocol):
    """All terms of a sum, or a sample of them together with the distribution that it came from."""

    @property
    def n_terms(self) -> int:
        """The length of the whole sum."""

    @property
    def size(self) -> int:
        """The number of these terms."""

    @property
    def effort(self) -> float:
        """How many times the usual size that is."""

    @property
    def max_draws(self) -> int:
        """The most terms that may be drawn at one time."""

    @property
    def costs(self) -> EpochCosts: ...

    @property
    def is_structured(self) -> bool:
        """Whether their Hessian is to be used through `Hessian.structured` alone."""

    @property
    def guide(self) -> "Terms | None":
        """Structured terms, whose metric can precondition these terms' exact Hessian."""

    def in_single_precision(self) -> "Terms":
        """Return these terms, with leave to estimate changes of the gradient in float32."""

    def hessian(self, snapshot: Any, damping: float) -> Hessian:
        """Return the Hessian of these terms at a snapshot.

        ``damping`` is added to each term's curvature, in units where 1 keeps a Newton
        step within the range of the data.
        """

    def lower_hessian(self, snapshot: Any) -> Hessian:
        """Return a part of the whole sum's Hessian, from these terms at their own weights.

        Where the objective is convex, both it and the rest are positive semidefinite.
        """

    def saturate(self, snapshot: Any, step: Array) -> bool:
        """Whether a step takes much of some term's curvature away, and so promises too little."""


class CurvedProblem(Problem, Protocol):
    """A problem over one set of terms that can also describe its curvature."""

    @property
    def n_terms(self) -> int: ...

    def is_convex_at(self, snapshot: Any) -> bool:
        """Whether the objective is known to be convex around a snapshot."""

    def terms(self, snapshot: Any, effort: float, prefer_formed: bool = False) -> Terms:
        """Return a sample of ``effort`` times the usual size, or all terms if that is no saving.

        With ``prefer_formed``, they are structured only if their Hessian cannot be formed.
        """
