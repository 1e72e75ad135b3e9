"""The models that a selection may choose among, their neighbours and their prior probabilities."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from covreg_jax.covariances.correlations import HALF_INTEGERS
from covreg_jax.covariances.kernel_forms import KERNEL_FORMS
from covreg_jax.design.formula.parser import term_label
from covreg_jax.model.model import Model

ROLES = ("variance", "kernel", "nugget", "smoothness")
NEAR_ISOTROPY = 0.1  # not zero, so that every parameter keeps a density for the samplers


class Term(NamedTuple):
    role: str
    label: str
    factors: frozenset[str]


class Candidate(NamedTuple):
    terms: tuple[int, ...]  # places in the space's terms, in order
    form: str
    smoothness: float | None  # None where it is estimated, or the correlation has none
    isotropic: bool = False  # whether a prior holds Ψ near isotropy


class Space:
    """Any set of the terms in which an interaction comes with its parts."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.terms = [
            Term(role, term_label(product), frozenset(factor.label for factor in product))
            for role in ROLES
            if role in model.columns.formulas
            for product in model.columns.formula(role).products
        ]
        given = model.structure.smoothness
        matern = model.correlation == "matern" and given is not None
        self.smoothnesses = list(dict.fromkeys([given, *HALF_INTEGERS * matern]))
        # Whoever asks for no direction, as near a pole, is not offered forms that have one.
        isotropic = model.kernel_form == "isotropic"
        self._plain_form = "isotropic" if isotropic else "quadratic"
        others = [] if isotropic else ["quadratic", "range"]
        self.forms = list(dict.fromkeys([model.kernel_form, *others]))
        self.stationary = Candidate((), self._plain_form, given)
        priors = model.full_priors
        fixed = priors.stated("psi") or priors.anisotropy
        self._offers_isotropy = len(model.coords) > 1 and not fixed

    def shapes(self, candidate: Candidate) -> list[Candidate]:
        """With any Ψ, and near isotropy: a direction costs accuracy where there is little."""
        free = candidate._replace(isotropic=False)
        if self._offers_isotropy and KERNEL_FORMS[candidate.form].kind != "linked":
            return [free, candidate._replace(isotropic=True)]
        return [free]

    def labels(self, candidate: Candidate, role: str) -> list[str]:
        return [self.terms[k].label for k in candidate.terms if self.terms[k].role == role]

    def kinds(self, candidate: Candidate) -> set[tuple[str, str | None]]:
        """The roles in which it has terms, with the form where that is the kernel."""
        roles = {self.terms[k].role for k in candidate.terms}
        return {(role, candidate.form if role == "kernel" else None) for role in roles}

    def with_terms(self, base: Candidate, terms: Iterable[int]) -> list[Candidate]:
        """Like `base`, with these terms. A first term in the kernel may come in any form."""
        candidate = base._replace(terms=tuple(sorted(terms)))
        if not self.labels(candidate, "kernel"):
            return [candidate._replace(form=self._plain_form)]
        forms = [base.form] if self.labels(base, "kernel") else self.forms
        return [self._in_form(candidate, form) for form in forms]

    def neighbors(self, base: Candidate) -> list[Candidate]:
        """One term more or less, another form or shape of kernel, or the next smoothness."""
        found, included = [], set(base.terms)
        for k, term in enumerate(self.terms):
            peers = [(j, t.factors) for j, t in enumerate(self.terms) if t.role == term.role]
            if k in included:
                found += self.with_terms(
                    base, included - {j for j, f in peers if f >= term.factors}
                )
            else:
                found += self.with_terms(
                    base, included | {j for j, f in peers if f <= term.factors}
                )
        if self.labels(base, "kernel"):
            found += [self._in_form(base, form) for form in self.forms]
        found += self.shapes(base)
        ladder = sorted(self.smoothnesses)  # type: ignore[type-var]
        rung = ladder.index(base.smoothness)
        return found + [base._replace(smoothness=nu) for nu in ladder[max(rung - 1, 0) : rung + 2]]

    def log_prior(self, candidate: Candidate) -> float:
        """Half for no terms, and the rest for k terms as 1/k, shared by all such sets and forms.

        So offering more terms raises the evidence that each one needs.
        """
        count, size = len(self.terms), len(candidate.terms)
        ways = 2.0 * len(self.smoothnesses) * len(self.shapes(candidate))
        if size:
            ways *= size * sum(1 / k for k in range(1, count + 1))
            ways *= len(self.forms) if self.labels(candidate, "kernel") else 1
        return -math.log(ways) - math.log(math.comb(count, size))

    def model_of(self, candidate: Candidate, rank: int = 1) -> Model:
        options: dict[str, Any] = {
            role: "~ " + (" + ".join(self.labels(candidate, role)) or "1")
            for role in ROLES
            if role in self.model.columns.formulas
        }
        options["nugget"] = self.model.nugget and options["nugget"]  # a family may have none
        options.setdefault("smoothness", candidate.smoothness)
        options |= {"kernel_form": candidate.form, "rank": rank}
        priors = self.model.full_priors
        if isinstance(priors.shrink, dict):  # which may name only what the model has
            plain = dataclasses.replace(priors, shrink=None)
            columns = self.model.replace(**options, priors=plain).columns
            formulas = [columns.formula(role) for role in ROLES if role in columns.formulas]
            known = {name for f in formulas for name in (*f.terms, *f.variables)}
            shrink = {name: share for name, share in priors.shrink.items() if name in known}
            options["priors"] = priors = dataclasses.replace(priors, shrink=shrink or None)
        if candidate.isotropic:
            options["priors"] = dataclasses.replace(priors, anisotropy=NEAR_ISOTROPY)
        return self.model.replace(**options)

    def widest(self, like: Candidate) -> Model:
        return self.model_of(like._replace(terms=tuple(range(len(self.terms)))))

    def describe(self, candidate: Candidate) -> dict[str, Any]:
        """The candidate's row in a table."""
        model = self.model_of(candidate)
        options = {name: getattr(model, name) for name in (*ROLES, "kernel_form")}
        return options | {"isotropic": candidate.isotropic or candidate.form == "isotropic"}

    def _in_form(self, candidate: Candidate, form: str) -> Candidate:
        moved = candidate._replace(form=form)
        return moved if moved in (shapes := self.shapes(moved)) else shapes[0]
