"""Fitting candidates inside the widest model of their kernel form, whose programs they share."""

import dataclasses
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from covreg_jax.covariances.correlations import ANY_HALF_INTEGER, HALF_INTEGERS
from covreg_jax.covariances.params import Params
from covreg_jax.inference.modes import MAP
from covreg_jax.inference.problem import Posterior, Problem
from covreg_jax.model.training import Training
from covreg_jax.priors.blocks import Coefficients
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.specification import Distribution
from covreg_jax.priors.standardisation import Scaling
from covreg_jax.runtime.jobs import Job
from covreg_jax.selection.candidates import Candidate, Space
from covreg_jax.selection.marginal_likelihood import (
    ModeEvidence,
    Weighted,
    find_mode_evidence,
    importance_sample,
)
from covreg_jax.solvers.protocol import Geometry, Solver

_NEW_SD = 0.3  # a guess at the posterior sd of a coordinate that no earlier fit had
_GAMMA_SD = 0.7  # of a random start


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EmbeddedPrior(Prior):
    """Its own coefficients are those of the narrow model's scaled columns, padded with zeros."""

    maps: Any = None  # by parameter, from those to coefficients of the wide model's scaled columns
    smoothness: Any = None  # for ANY_HALF_INTEGER

    def params(self, theta: jax.Array) -> Params:
        own = super().params(theta)
        wide = {name: getattr(own, name) @ matrix.T for name, matrix in self.maps.items()}
        if self.smoothness is not None:
            wide["delta"] = self.smoothness[None]
        return own.replace(**wide)

    def unmapped(self) -> Prior:
        return Prior(**self.own_fields())


class Embedding(NamedTuple):
    """Where θ is zero outside `free`, the density is the narrow model's plus `excess`."""

    prior: EmbeddedPrior
    free: np.ndarray
    excess: float
    slots: dict[str, np.ndarray]  # by parameter, the columns that the narrow model has

    def narrowed(self, params: Params) -> Params:
        """The narrow model's parameters, from those of `prior.unmapped()`."""
        kept = {name: getattr(params, name)[..., slots] for name, slots in self.slots.items()}
        return params.replace(**{n: v if v.size else None for n, v in kept.items()})


def embed(
    narrow: tuple[Scaling, Prior],
    wide: tuple[Scaling, Prior],
    columns: dict[str, np.ndarray],
    smoothness: float | None,
) -> Embedding:
    """`columns` gives, for each role, where the narrow design's columns lie in the wide one."""
    (own_scaling, own), (scaling, host) = narrow, wide
    blocks, maps, slots = dict(own.blocks), {}, {}
    free, excess = np.ones(host.size, bool), 0.0
    for role, name, *_ in scaling.regressions:
        if (block := host.blocks.get(name)) is None:
            continue
        assert isinstance(block, Coefficients)
        matrix = np.zeros_like(whitening := scaling.standardisers[role].matrix)
        matrix[np.ix_(columns[role], columns[role])] = own_scaling.standardisers[role].matrix
        skipped = len(matrix) - block.scale.shape[-1]  # an intercept that is another parameter
        maps[name] = np.linalg.solve(whitening, matrix)[skipped:, skipped:]

        centre, scale = np.zeros_like(block.centre), np.ones_like(block.scale)
        used, slots[name] = np.zeros(scale.shape, bool), np.arange(0)
        if isinstance(given := own.blocks.get(name), Coefficients):
            at = slots[name] = columns[role][skipped:] - skipped
            centre[..., at], scale[..., at], used[..., at] = given.centre, given.scale, True
        blocks[name] = dataclasses.replace(block, centre=centre, scale=scale)
        part = host.slices[name]
        repeats = (part.stop - part.start) // used.size
        free[part] = np.tile(used.ravel(), repeats)
        excess += repeats * _density_of_zeros(block, ~used)
    nu = None if smoothness is None else np.float64(smoothness)
    shared: dict[str, Any] = {"blocks": blocks, "periods": host.periods, "relative": host.relative}
    prior = EmbeddedPrior(**own.own_fields() | shared, maps=maps, smoothness=nu)
    return Embedding(prior, np.flatnonzero(free), excess, slots)


def _density_of_zeros(block: Coefficients, unused: np.ndarray) -> float:
    sizes = [int(unused[..., list(columns)].sum()) for columns in block.shrunken]
    plain = (unused.sum() - sum(sizes)) * _at_zero(1, False, block.stated)
    return plain + sum(_at_zero(size, True, None) for size in sizes if size)


@cache
def _at_zero(size: int, shrunken: bool, stated: Distribution | None) -> float:
    unit = Coefficients(np.zeros(size), np.ones(size), (tuple(range(size)),) * shrunken, stated)
    return float(jax.jit(Coefficients.log_density)(unit, np.zeros(size)))


class Trial(NamedTuple):
    """A candidate that has been fitted."""

    candidate: Candidate
    embedding: Embedding
    sign_flip: np.ndarray
    at_mode: ModeEvidence
    weighted: Weighted | None = None

    @property
    def log_evidence(self) -> float:
        return (self.weighted or self.at_mode).log_evidence - self.embedding.excess


class Screen:
    def __init__(
        self,
        space: Space,
        training: Training,
        solver: Solver,
        group_sizes: np.ndarray | None,
        geometry: Geometry | None = None,
    ) -> None:
        self.space, self.training, self.solver = space, training, solver
        self.group_sizes, self.geometry = group_sizes, geometry
        self._hosts: dict[tuple[str, bool], Problem] = {}

    def learn(self, candidate: Candidate) -> Training:
        return self.training.for_model(self.space.model_of(candidate))

    def problem(self, candidate: Candidate, embedding: Embedding) -> Problem:
        return self._host(candidate).with_prior(embedding.prior)

    def fit(
        self, candidate: Candidate, near: Trial | None, random: np.random.Generator
    ) -> Job[Trial | None]:
        """Optimise from the mode of a similar candidate. None if this one cannot be fitted."""
        if (embedding := self.embed(candidate)) is None:
            return None
        problem, free = self.problem(candidate, embedding), embedding.free
        theta, root, known = _carried_over(candidate, embedding, near)
        sign_flip, starts = np.ones(len(theta)), [theta]
        if problem.symmetry.sign_unidentified and self.space.labels(candidate, "kernel"):
            # Γ = 0 has no gradient, and each way that Γ can point may hold a mode.
            sign_flip[np.intersect1d(free, np.r_[embedding.prior.slices["gamma"]])] = -1
            signed, starts = sign_flip < 0, [theta] if known[sign_flip < 0].any() else []
            for _ in range((1 if starts else 2) + int(problem.plan.inexpensive)):
                starts.append(np.where(signed, random.normal(0, _GAMMA_SD, len(theta)), theta))
        elif all(self.space.labels(candidate, role) for role in ("variance", "kernel")):
            starts.append(problem.symmetry.reflected(theta))
        at_mode = yield from find_mode_evidence(problem, free, sign_flip, starts, root)
        return at_mode and Trial(candidate, embedding, sign_flip, at_mode)

    def weigh(self, trial: Trial, random: np.random.Generator) -> Job[Trial]:
        problem, free = self.problem(trial.candidate, trial.embedding), trial.embedding.free
        weighted = yield from importance_sample(
            problem, free, trial.sign_flip, trial.at_mode, random
        )
        return trial._replace(weighted=weighted)

    def _switches(self, candidate: Candidate) -> bool:
        return self.space.model.correlation == "matern" and candidate.smoothness in HALF_INTEGERS

    def _host(self, candidate: Candidate) -> Problem:
        key = (candidate.form, self._switches(candidate))
        if key not in self._hosts:
            training = dataclasses.replace(self.training, model=self.space.widest(candidate))
            (scaling, prior), structure = training.prior(), training.model.structure
            if self._switches(candidate):
                structure = dataclasses.replace(
                    structure, correlation=ANY_HALF_INTEGER, smoothness=None
                )
            sites, response = scaling.apply(self.training.sites), self.training.response
            sizes, plan = self.group_sizes, training.plan(self.solver, MAP(), self.group_sizes)
            system = self.solver.prepare(structure, sites, response, sizes, self.geometry)
            posterior = Posterior(prior, system)
            self._hosts[key] = Problem(posterior, plan, structure, sites, response, scaling, sizes)
        return self._hosts[key]

    def embed(self, candidate: Candidate) -> Embedding | None:
        narrow, host, columns = self.learn(candidate), self._host(candidate), {}
        for role, design in narrow.encoder.designs.items():
            names = self.training.encoder.designs[role].columns
            if not set(design.columns) <= set(names):  # its categories are coded in another way
                return None
            columns[role] = np.array([names.index(name) for name in design.columns], int)
        smoothness = candidate.smoothness if self._switches(candidate) else None
        return embed(narrow.prior(), (host.scaling, host.posterior.prior), columns, smoothness)


def _carried_over(
    candidate: Candidate, embedding: Embedding, near: Trial | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A start, the root of a guess at the covariance, and which coordinates `near` supplied."""
    size, free = embedding.prior.size, embedding.free
    theta, covariance, known = np.zeros(size), _NEW_SD**2 * np.eye(size), np.zeros(size, bool)
    if near is not None:
        ours, theirs = _places(candidate, embedding), _places(near.candidate, near.embedding)
        here, there = np.array([(k, theirs[name]) for name, k in ours.items() if name in theirs]).T
        laplace = near.at_mode.laplace
        theta[here], known[here] = laplace.point.theta[there], True
        covariance[np.ix_(here, here)] = laplace.root[there] @ laplace.root[there].T
    root = np.zeros((size, size))
    root[np.ix_(free, free)] = np.linalg.cholesky(covariance[np.ix_(free, free)])
    return theta, root, known


def _places(candidate: Candidate, embedding: Embedding) -> dict[tuple[str, int], int]:
    """The free coordinates, by names that are equal where they mean the same."""
    return {
        _meaning(candidate, name, k - part.start): k
        for name, part in embedding.prior.slices.items()
        for k in embedding.free.tolist()
        if part.start <= k < part.stop
    }


def _meaning(candidate: Candidate, block: str, index: int) -> tuple[str, int]:
    if block == "gamma":
        return candidate.form, index
    if block == "psi" and candidate.isotropic and index > 0:  # its level means the same in both
        return "near isotropy", index
    return block, index
