"""Any linear model, estimator and variance, computed from explicit dummies and N x N matrices.

To add an estimator, give `ESTIMATES` a function from a `Dense` to an `Estimate`. To add a variance, give `COVARIANCES`
a `Covariance`: a new meat needs only its `kernel`, which says how far each pair of rows may be correlated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.dense import adjusted, power, satterthwaite


def basis_of(columns):
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-9 * sizes.max(initial=0)]


def left_by(columns, values):
    basis = basis_of(columns)
    return values - basis @ (basis.T @ values)


class Estimate(NamedTuple):
    coef: np.ndarray  # the treatments, then the covariates
    levers: np.ndarray | None = None  # (terms, rows): a row's score is this times its residual
    residual: np.ndarray | None = None
    bread: np.ndarray | None = None  # the classical covariance, over the errors' variance


@dataclass(frozen=True, eq=False)
class Dense:
    """Columns are named as jaxiv names the terms. An effect is written "a^b", and a slope on t "a:t"."""

    data: pd.DataFrame
    treatments: tuple
    instruments: tuple
    covariates: tuple
    effects: tuple
    cluster: tuple
    weights: str | None
    estimator: str
    vcov: str

    @cached_property
    def root(self):
        return np.sqrt(self.data[self.weights].to_numpy()) if self.weights else np.ones(len(self.data))

    def columns(self, names):
        values = np.array([self.data[name] for name in names], float).reshape(len(names), len(self.data))
        return (values * self.root).T

    def dummies(self, *terms):
        columns = [np.zeros((len(self.data), 0))]
        for term in terms:
            cells, _, variable = term.partition(":")
            levels = self.data[cells].to_numpy()
            factor = self.columns([variable]) if variable else self.root[:, None]
            columns.append((levels[:, None] == np.unique(levels)) * factor)
        return np.hstack(columns)

    def rank(self, *terms):
        return basis_of(self.dummies(*terms)).shape[1]

    @cached_property
    def absorbed(self):
        return basis_of(self.dummies("Intercept", *self.effects) if self.effects else self.dummies())

    def net(self, names):
        values = self.columns(names)
        return values - self.absorbed @ (self.absorbed.T @ values)

    @cached_property
    def controls(self):
        """The covariates that are not collinear, after the intercept if there are no effects."""
        kept = [] if self.effects else ["Intercept"]
        for name in self.covariates:
            if np.linalg.norm(left_by(self.net(kept), self.net([name]))) > 1e-7:
                kept.append(name)
        return kept

    @property
    def terms(self):
        return [*self.treatments, *self.controls]

    @cached_property
    def y(self):
        return self.net(["y"])[:, 0]

    @cached_property
    def regressors(self):
        return self.net(self.terms)

    @cached_property
    def exogenous(self):
        return self.net([*self.instruments, *self.controls])

    def partial(self, values):
        return left_by(self.net(self.controls), values)

    @cached_property
    def groups(self):
        """The rows of each cluster, in the order of the labels."""
        labels = self.data[self.cluster[0]].to_numpy() if self.cluster else np.arange(len(self.data))
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    @cached_property
    def kernel(self):
        return COVARIANCES[self.vcov].kernel(self)

    def meat(self, moments, residual):
        """Return the covariance of moments' residual, with no small-sample factor."""
        if self.kernel is None:
            return moments.T @ moments * np.mean(residual**2)
        scores = moments * residual[:, None]
        return scores.T @ self.kernel @ scores

    @cached_property
    def effect_parameters(self):
        """What the effects add to K, by the rule in docs/matching.md."""
        levels = [term for term in self.effects if ":" not in term]
        slopes = [term for term in self.effects if ":" in term]
        for term in list(levels):
            if any(other != term and self.is_nested(other, term) for other in levels):
                levels.remove(term)
        crossing, free, count = levels, slopes, 0
        for way in COVARIANCES[self.vcov].ways(self):
            nested = [term for term in levels if self.is_nested(term, way)]
            nested_slopes = [term for term in free if self.is_nested(term, way)]
            count += self.rank(*nested, *nested_slopes) - self.rank(*nested)
            crossing = [term for term in crossing if term not in nested]
            free = [term for term in free if term not in nested_slopes]
        others = [term for term in self.effects if term not in free]
        count += self.rank("Intercept", *self.effects) - self.rank("Intercept", *others)
        return count + self.rank("Intercept", *crossing) - 1

    def is_nested(self, term, outer):
        inner = self.data[term.partition(":")[0]]
        return len(set(zip(inner, self.data[outer], strict=True))) == len(set(inner))

    @property
    def counts(self):
        """N, G and K."""
        clusters = min((self.data[way].nunique() for way in COVARIANCES[self.vcov].ways(self)), default=len(self.data))
        return len(self.data), clusters, len(self.terms) + bool(self.effects) + self.effect_parameters

    @cached_property
    def estimate(self):
        return ESTIMATES[self.estimator](self)

    @cached_property
    def residual(self):
        return self.y - self.regressors @ self.estimate.coef

    @cached_property
    def inference(self):
        """The covariance and the degrees of freedom. The first is None if the estimator has no dense one."""
        variance = COVARIANCES[self.vcov]
        if self.estimate.levers is None:
            return None, variance.df(*self.counts)
        covariance, df = variance.raw(self)
        return covariance * variance.factor(*self.counts), variance.df(*self.counts) if df is None else df

    def change_without(self, rows):
        """Return how far the coefficients move without these rows."""
        others = replace(self, data=self.data.drop(self.data.index[rows]))
        vars(others)["controls"] = self.controls
        return others.estimate.coef - self.estimate.coef

    def on_instruments(self, values, vcov=None):
        """Return the OLS of a column on the instruments and covariates, under the variance that tests use."""
        vcov = vcov or COVARIANCES[self.vcov].auxiliary or self.vcov
        sides = {"treatments": self.instruments, "instruments": self.instruments}
        regression = replace(self, data=self.data.assign(y=values), estimator="2sls", vcov=vcov, **sides)
        vars(regression).update({name: getattr(self, name) for name in ("absorbed", "controls", "effect_parameters")})
        return regression

    @property
    def wald(self):
        """The statistic for the treatments' coefficients being zero."""
        count = len(self.treatments)
        coef = self.estimate.coef[:count]
        return coef @ np.linalg.solve(self.inference[0][:count, :count], coef)


def k_class(model, kappa=1.0):
    unexplained = left_by(model.exogenous, model.regressors)
    shrunk = model.regressors - kappa * unexplained
    bread = np.linalg.inv(shrunk.T @ model.regressors)
    coef = bread @ shrunk.T @ model.y
    return Estimate(coef, bread @ (model.regressors - unexplained).T, model.y - model.regressors @ coef, bread)


def liml(model, fuller=0):
    variables = model.net(["y", *model.treatments])
    short, long = model.partial(variables), left_by(model.exogenous, variables)
    kappa = np.linalg.eigvals(np.linalg.solve(long.T @ long, short.T @ short)).real.min()
    return k_class(model, kappa - fuller / (len(model.y) - model.exogenous.shape[1] - model.absorbed.shape[1]))


def gmm(model):
    residual = k_class(model).residual
    moments = model.exogenous
    weighted = moments @ np.linalg.solve(model.meat(moments, residual), moments.T @ model.regressors)
    levers = np.linalg.solve(weighted.T @ model.regressors, weighted.T)
    return Estimate(levers @ model.y, levers, residual, levers @ levers.T)


def residual_maker(model, columns):
    return left_by(np.hstack([columns, model.absorbed]), np.eye(len(columns)))


def ujive(model):
    treatments = model.net(model.treatments)
    controls = model.net(model.controls)
    instruments = np.zeros_like(treatments)
    for sign, columns in ((1, controls), (-1, model.exogenous)):
        maker = residual_maker(model, columns)
        for rows in model.groups:
            instruments[rows] += sign * power(maker[np.ix_(rows, rows)], -1) @ maker[rows] @ treatments
    moments = np.hstack([instruments, controls])
    return Estimate(np.linalg.solve(moments.T @ model.regressors, moments.T @ model.y))


ESTIMATES = {"2sls": k_class, "liml": liml, "fuller": lambda model: liml(model, 1), "gmm": gmm, "ujive": ujive}


def same_cluster(model):
    kernel = np.eye(len(model.data), dtype=bool)
    for way in model.cluster:
        labels = model.data[way].to_numpy()
        kernel |= labels[:, None] == labels
    return kernel * 1.0


def sandwich(model):
    return model.meat(model.estimate.levers.T, model.estimate.residual), None


def classical(model):
    return model.estimate.bread * np.mean(model.estimate.residual**2), None


def for_leverage(exponent, *, own_df=False):
    def raw(model):
        maker = residual_maker(model, model.estimate.levers.T)
        rows = [adjusted(lever, maker, model.groups, exponent) for lever in model.estimate.levers]
        scores = np.array([by_cluster @ model.residual for by_cluster in rows])
        df = [satterthwaite(by_cluster @ maker @ by_cluster.T) for by_cluster in rows] if own_df else None
        return scores @ scores.T, df

    return raw


def jackknife(model):
    changes = np.array([model.change_without(rows) for rows in model.groups])
    return changes.T @ changes, None


class Covariance(NamedTuple):
    """`factor` and `df` are functions of N, G and K."""

    raw: Callable = sandwich  # gives the covariance, and each term's degrees of freedom if it has its own
    factor: Callable = lambda n, g, k: 1
    df: Callable = lambda n, g, k: np.inf
    kernel: Callable = same_cluster  # gives None for classical errors
    ways: Callable = lambda model: model.cluster  # the columns in which a nested effect is left out of K
    auxiliary: str | None = None  # what the regressions on the instruments use in its place
    argument: object = None  # to pass as `vcov`, if that is not its name


COVARIANCES = {
    "CR0": Covariance(),
    "CR1": Covariance(sandwich, lambda n, g, k: g / (g - 1) * (n - 1) / (n - k), lambda n, g, k: g - 1),
    "CR2": Covariance(for_leverage(0.5, own_df=True), auxiliary="CR1"),
    "CR3": Covariance(jackknife, lambda n, g, k: (g - 1) / g, lambda n, g, k: g - 1, auxiliary="CR1"),
    "HC0": Covariance(),
    "HC1": Covariance(sandwich, lambda n, g, k: n / (n - k), lambda n, g, k: n - k),
    "HC2": Covariance(for_leverage(0.5), df=lambda n, g, k: n - k, auxiliary="HC1"),
    "HC3": Covariance(for_leverage(1), df=lambda n, g, k: n - k, auxiliary="HC1"),
    "iid": Covariance(classical, lambda n, g, k: n / (n - k), lambda n, g, k: n - k, kernel=lambda model: None),
    "iid0": Covariance(classical, kernel=lambda model: None),
}
