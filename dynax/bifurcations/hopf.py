"""Hopf points: a pair of eigenvalues crosses the imaginary axis, and a cycle is born."""

from typing import Any, ClassVar

import numpy as np

from dynax.bifurcations.locate import (
    DefiningSystem,
    SpecialPoint,
    locate,
    significant,
)
from dynax.equilibria.point import number
from dynax.kinds import Kind
from dynax.model.model import Model
from dynax.model.nature import Dynamics
from dynax.model.verbs import for_flows
from dynax.normal_forms.homological import Mode
from dynax.normal_forms.lyapunov import lyapunov_of_mode
from dynax.numerics.arrays import (
    Array,
    assigned,
    modulus,
    namespace,
    slope,
    stop_gradient,
)
from dynax.numerics.implicit import Fields
from dynax.numerics.linear import magnitude
from dynax.numerics.newton import Root, failing_unless
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure

SAME_EIGENVALUE = 1e-7  # relative; rounding splits a double one by at most about this


class OscillatoryPoint(SpecialPoint):
    """A special point with the eigenvalues ±i·frequency."""

    frequency: Array

    @property
    def period(self) -> Array:
        """The period of the smallest cycles."""
        return 2 * np.pi / self.frequency

    @property
    def manifold_attracts(self) -> Array:
        """Whether all eigenvalues but the critical pair have negative real parts."""
        margin = 1e-9 * self.frequency[..., None]
        critical = 2 * self.multiplicity
        return self.ok & ((self.eigenvalues.real > -margin).sum(axis=-1) <= critical)

    def _details(self) -> dict[str, str]:
        return (
            self._spectrum()
            | {
                "frequency": f"{number(self.frequency)} (period {number(self.period)})",
            }
            | super()._details()
        )


class Hopf(OscillatoryPoint):
    """A Hopf point.

    Attributes
    ----------
    l1, l1_error
        The first Lyapunov coefficient, Re c1 / ω, and its rounding error.
    transversality
        d Re λ / dμ along the branch of equilibria.

    Examples
    --------
    >>> hopf = dynax.find_hopf(dynax.catalog.lorenz(), "rho", [8, 8, 24])
    >>> round(float(hopf["rho"]), 6), hopf.criticality
    (24.736842, 'subcritical')
    """

    kind: ClassVar[Kind] = Kind.HOPF
    coefficient_names: ClassVar[tuple[str, ...]] = ("l1", "transversality")

    l1: Array
    l1_error: Array
    transversality: Array

    @property
    def criticality(self) -> Any:
        """ "supercritical", "subcritical", "degenerate" or "failed"; an array for a batch."""
        return criticality_of(self.l1, self.l1_error, self.ok)

    @property
    def cycle_side(self) -> Array:
        """+1 if the cycle exists above the critical value, -1 if below, and 0 if undecided."""
        return -l1_sign(self.l1, self.l1_error) * (2 * (self.transversality > 0) - 1)

    @property
    def cycle_stable(self) -> Array:
        """Whether the cycle attracts in the whole state space."""
        return (l1_sign(self.l1, self.l1_error) < 0) & self.manifold_attracts

    def _title(self) -> str:
        return f"{self.criticality.capitalize()} Hopf point"

    def _details(self) -> dict[str, str]:
        lines, (name, value) = super()._details(), self._unfolding()
        if self.multiplicity > 1:
            return lines
        if self.criticality == "degenerate":
            lines["l1"] = f"zero within its rounding error of {number(self.l1_error, 1)}"
            return lines | {"cycle": "not decided by l1; see lyapunov_coefficients"}
        if self.cycle_stable:
            fate = "stable: it attracts in the whole space"
        elif self.criticality == "supercritical":
            fate = "unstable: it attracts only within the centre manifold"
        else:
            fate = "unstable: it repels"
        side = ">" if int(self.cycle_side) > 0 else "<"
        return lines | {"cycle": f"exists for {name} {side} {number(value)}, and is {fate}"}


def l1_sign(l1: Array, error: Array) -> Array:
    xp = namespace(l1)
    return xp.where(xp.abs(l1) > error, xp.sign(l1), 0).astype(xp.int8)


def criticality_of(coefficient: Array, error: Array, ok: Array) -> Any:
    sign = np.asarray(l1_sign(coefficient, error))
    names = np.array(["degenerate", "subcritical", "supercritical"])[sign]
    names = np.where(np.asarray(ok), names, "failed")
    return names if names.ndim else str(names)


def oscillatory_eigenvalue(values: Array, rank: Array | int) -> Array:
    """The rank-th least damped eigenvalue in the upper half plane, with real ones last."""
    xp = namespace(values)
    damping = xp.where(values.imag > 0, xp.abs(values.real) / xp.abs(values), 2 + xp.abs(values))
    order = xp.argsort(damping)
    chosen = values[order[xp.minimum(rank, len(values) - 1)]]
    return xp.where(chosen.imag > 0, chosen, chosen.real + 1j * xp.abs(chosen))


class HopfSystem(DefiningSystem):
    """f = 0 and w·(J - M(iω))·v = 0, with ω the last unknown and the frame (v, w) of eigenvectors.

    Unlike a trace or a bialternate product, this has no roots at neutral saddles.
    """

    result: ClassVar[type[SpecialPoint]] = Hopf
    codimension: ClassVar[int] = 1

    def begin(self, x: Array, rank: Array | int) -> tuple[Array, Any]:
        value = self.candidate(self.exponents(x), rank)
        return namespace(x).append(x, value.imag), self.pencil(x).vectors(value)

    def candidate(self, values: Array, rank: Array | int) -> Array:
        return oscillatory_eigenvalue(values, rank)

    def refresh(self, x: Array, frame: Any) -> Any:
        return self.pencil(x).vectors(1j * x[-1], frame)

    def conditions(self, x: Array, frame: Any) -> Array:
        value = self.pencil(x).defect(1j * x[-1], *frame)
        return namespace(x).stack([value.real, value.imag])

    def condition_noise(self, x: Array, frame: Any) -> Array:
        noise = self.sandwich_noise(self.pencil(x).jacobian, *frame[::-1])
        return assigned(super().condition_noise(x, frame), slice(2), noise)

    def screen(self, root: Root) -> Root:
        pencil = self.pencil(root.x)
        omega = pencil.principal(root.x[-1])
        frame = tuple(
            namespace(root.x).where(omega < 0, vector.conj(), vector) for vector in root.frame
        )
        root = root._replace(x=assigned(root.x, -1, abs(omega)), frame=frame)
        root = failing_unless(root, pencil.rotates(omega, *frame), Code.NO_IMAGINARY_PAIR)
        resolved = (abs(root.jitter[:, -1]) < 1e-3 * modulus(omega)).all()
        return failing_unless(root, resolved, Code.DEGENERATE)

    def mode(self, x: Array, frame: Any) -> Mode:
        xp, (right, left) = namespace(x), self.refresh(x, frame)
        # Rounding must not move a state off zero, where a Hill term has no third derivative.
        state = stop_gradient(x[: self.size])
        sizes = magnitude(stop_gradient(right[: self.size])) / self.scale(x)[: self.size]
        noise = (state == 0) & (sizes < 100 * epsilon() * sizes.max())
        noise = xp.concatenate([noise, np.zeros(len(right) - self.size, bool)])
        return Mode(right - stop_gradient(xp.where(noise, right, 0)), left, x[-1])

    def lyapunov(self, x: Array, frame: Any, count: int = 1) -> Array:
        return lyapunov_of_mode(self.pencil(x), self.mode(x, frame), count)

    def transversality(self, x: Array, frame: Any) -> Array:
        """Speed at which the critical pair crosses the imaginary axis: Re <p, A'(mu) q>."""
        right, left, omega = self.mode(x, frame)
        along = self.along_branch(x)
        return slope(lambda x: self.pencil(x).defect(1j * omega, right, left).real, x, along)

    def coefficients(self, x: Array, frame: Any) -> Fields:
        return {
            "frequency": x[-1],
            "l1": self.lyapunov(x, frame)[0],
            "transversality": self.transversality(x, frame),
        }

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        omega = values["frequency"]
        copies = (magnitude(values["eigenvalues"] - 1j * omega) < SAME_EIGENVALUE * omega).sum()
        return {"l1_error": errors["l1"]}, first_failure(
            (copies < 2, Code.DEGENERATE),
            (namespace(values["state"]).isfinite(values["l1"]), Code.NOT_FINITE),
            (significant(values, errors, "transversality"), Code.DEGENERATE),
            (significant(values, errors, "frequency"), Code.NO_IMAGINARY_PAIR),
        )


@for_flows(Dynamics.DELAY)
def find_hopf(model: Model, parameter: str, guess: Any = None) -> Hopf:
    """The Hopf point near a guess, as one parameter varies.

    Parameters
    ----------
    guess
        A state, or an earlier result, which also starts the parameter; by default `model.initial`.

    Returns
    -------
    Hopf
        Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> hopf = dynax.find_hopf(dynax.catalog.rosenzweig_macarthur(), "a", [0.3, 0.5])
    >>> round(float(hopf["a"]), 9), hopf.criticality
    (3.0, 'supercritical')
    """
    return locate(HopfSystem, model, parameter, guess)
