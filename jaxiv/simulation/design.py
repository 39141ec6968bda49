"""What every design offers: a function that draws a `Sample`, and the checks of what it returns."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.layout import Layout
from jaxiv.core.interface.arguments import admit_effects
from jaxiv.core.interface.effects import Effects
from jaxiv.core.resampling.weights import seed_words, threefry
from jaxiv.errors import JaxivError, check_integer, suggest
from jaxiv.execution.compiling import Effort, compiled
from jaxiv.limits import MAX_DRAWS, MAX_ROWS, MAX_SEED
from jaxiv.runtime import in_float64


class Sample(NamedTuple):
    """One simulated data set, in arrays whose shapes are the same in every replication.

    When the number of rows is random, pad the arrays and pass `nobs`: rows from there on are ignored, and a
    replication whose `nobs` exceeds the arrays is counted as failed, never cut short.

    Attributes:
        y: The outcome, of shape (rows,).
        d, z: The treatments and the instruments, each of shape (rows,) or (rows, columns).
        cluster: Integer codes from 0 to `num_clusters` - 1, in any order. None for independent rows.
        num_clusters: A Python integer, or None with no `cluster`.
        effect: The true value, against which bias and coverage are measured; one for each treatment. It is required.
        x: Covariates, of shape (rows,) or (rows, covariates), or columns by name.
        nobs: How many leading rows are real.
        mask: False for each row to leave out.
        weights: Analytic. A row of weight zero is left out.
        effects: Fixed effects that every procedure absorbs, as `((unit, year), (units, years))`: each one's codes, and
            then its number of levels, a Python integer.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z = jnp.arange(8.0) % 2
        >>> jaxiv.designs.Sample(y=2 * z, d=z, z=z, cluster=jnp.arange(8) // 4, num_clusters=2, effect=2.0).effect
        2.0
    """

    y: ArrayLike
    d: ArrayLike
    z: ArrayLike
    cluster: ArrayLike | None = None
    num_clusters: int | None = None
    effect: ArrayLike | None = None
    x: ArrayLike | Mapping[str, ArrayLike] | None = None
    nobs: ArrayLike | None = None
    mask: ArrayLike | None = None
    weights: ArrayLike | None = None
    effects: tuple[Sequence[ArrayLike], Sequence[int]] | None = None


class Form(NamedTuple):
    """What all of a design's samples have in common, and what decides the procedures that apply."""

    treatments: tuple[str, ...] = ("d",)
    covariates: bool = False
    clustered: bool = True
    absorbs: bool = False  # there are fixed effects
    masked: bool = False  # `nobs` or `mask` may leave rows out


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Drawn:
    """A sample whose shapes have been checked."""

    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    form: Form = dataclasses.field(metadata={"static": True})
    containers: tuple[str, ...] = dataclasses.field(metadata={"static": True})  # that d, z and x came in
    num_clusters: int = dataclasses.field(metadata={"static": True})  # 1 for independent rows
    columns: list[Float[Array, " rows"]]  # of V = (Y, D, Z, X), in that order
    cluster: Int[Array, " rows"]
    present: Bool[Array, " rows"]
    nobs: Array  # the leading rows that are real, some of which a mask may leave out
    effect: Float[Array, " treatments"]
    weights: Float[Array, " rows"] | None = None
    effects: Effects | None = None

    @property
    def overflowed(self) -> Bool[Array, ""]:
        """Whether `nobs` exceeded the arrays."""
        return self.nobs > len(self.present)

    @property
    def row_weights(self) -> Float[Array, " rows"]:
        """Each row's weight, which is zero if the row is left out."""
        return jnp.where(self.present, 1.0 if self.weights is None else self.weights, 0.0)

    def as_sample(self) -> Sample:
        """Return the design's sample in floats, with the `mask` and the `weights` both marking the rows left out."""

        def as_given(role: slice, container: str) -> Any:
            columns = self.columns[role]
            if not columns:
                return None
            if container == "named":
                return dict(zip(self.names[role], columns, strict=True))
            return jnp.stack(columns, axis=1) if container == "matrix" else columns[0]

        d, z, x = map(as_given, (self.layout.d, self.layout.z, self.layout.x), self.containers)
        return Sample(
            y=self.columns[0],
            d=d,
            z=z,
            cluster=self.cluster if self.form.clustered else None,
            num_clusters=self.num_clusters if self.form.clustered else None,
            effect=self.effect[0] if self.containers[0] == "vector" else self.effect,
            x=x,
            nobs=self.nobs,
            mask=self.present,
            weights=self.row_weights,
            effects=None if self.effects is None else (self.effects.codes, self.effects.levels),
        )


@dataclasses.dataclass(frozen=True)
class Sampler:
    """The part of a design that is compiled in. Equal samplers share compiled code, also on a Dask worker."""

    function: Callable[..., Any] = dataclasses.field(compare=False)
    identity: str
    settings: tuple[tuple[str, Any], ...]

    def draw(self, words: UInt32[Array, "2"], parameters: dict[str, Any]) -> Drawn:
        """Draw the sample whose key has these words."""
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return check_sample(self.function(key, **dict(self.settings), **parameters))


class DrawingRule(NamedTuple):
    """A design as the Monte Carlo loop takes it."""

    sampler: Sampler
    parameters: dict[str, Any]  # traced, so a new value compiles nothing
    rows: int  # padding included
    form: Form


def builtin_rule(
    function: Callable[..., Any], rows: int, form: Form, settings: dict[str, Any], **parameters: Any
) -> DrawingRule:
    """Make the rule of a built-in design. Its `settings` are compiled in, and its `parameters` are traced."""
    sampler = Sampler(function, f"{function.__module__}.{function.__name__}", tuple(settings.items()))
    return DrawingRule(sampler, {name: np.asarray(value) for name, value in parameters.items()}, rows, form)


def replication_keys(seed: UInt32[Array, "2"], number: Int[Array, ""]) -> UInt32[Array, "2 2"]:
    """Return the words of two keys: the design's, which is `fold_in(key, number)`, and that of its bootstrap."""
    return jnp.stack(threefry(seed, jnp.arange(2, dtype=jnp.uint32), number.astype(jnp.uint32)), axis=1)


def _draw_one(seed: Array, number: Array, parameters: dict[str, Any], *, sampler: Sampler) -> Drawn:
    return sampler.draw(replication_keys(seed, number)[0], parameters)


class Design(abc.ABC):
    """A way to draw data sets with a known effect."""

    @abc.abstractmethod
    def _drawing_rule(self) -> DrawingRule:
        """Return the function that draws a replication, with its parameters."""

    def _describe(self) -> tuple[str, dict[str, Any]]:
        """Return the design's name and parameters, for reports."""
        return type(self).__name__, dict(vars(self))

    def _check(self, name: str, check: Callable[..., Any], *bounds: Any) -> None:
        """Replace a field of a frozen design by its checked value."""
        vars(self)[name] = check(name, getattr(self, name), *bounds)

    @in_float64
    def sample(self, seed: int = 0, *, replication: int = 0) -> pd.DataFrame:
        """Draw the data that `simulate` fits in one replication.

        Args:
            seed: As for `simulate`.
            replication: Its number, from 0.

        Returns:
            A DataFrame with `y`, `d`, `z`, `cluster`, the covariates, and any `weight`. The columns of a matrix are
                numbered, as `d1` and `d2`, and the codes of fixed effects are `fe1`, `fe2` and so on.

        Examples:
            >>> import jaxiv
            >>> list(jaxiv.designs.Homogeneous().sample(seed=0))
            ['y', 'd', 'z', 'cluster', 'x_cluster', 'x_unit']
        """
        index = np.int32(check_integer("replication", replication, 0, MAX_DRAWS - 1))
        words = seed_words(check_integer("seed", seed, 0, MAX_SEED))
        sampler, parameters, rows, form = self._drawing_rule()
        drawn = jax.device_get(compiled(_draw_one, Effort.SOME, sampler=sampler)(words, index, parameters))
        if drawn.overflowed:
            raise JaxivError(
                f"Replication {replication} drew more rows than the {rows:,} that its design has room for."
            )
        columns = [column[drawn.present] for column in drawn.columns]
        frame = pd.DataFrame(dict(zip(drawn.names, columns, strict=True)))
        if form.clustered:
            frame.insert(drawn.layout.z.start + 1, "cluster", drawn.cluster[drawn.present].astype(np.int64))
        for name, codes in _named_codes(drawn.effects).items():
            frame[name] = np.asarray(codes[drawn.present], np.int64)
        return frame if drawn.weights is None else frame.assign(weight=drawn.weights[drawn.present])


def check_sample(returned: Any) -> Drawn:
    """Check a design's result while it is traced. Bad shapes and types raise; bad values fail their replication."""
    sample = _as_sample(returned)
    cluster, num_clusters = _clusters(sample)
    rows = cluster.shape[0]
    d, z, x = (_named_columns(name, getattr(sample, name), rows) for name in "dzx")
    if not 1 <= len(d) <= len(z):
        raise JaxivError(
            f"The design must have a treatment, and an instrument for each; got {len(d)} columns in d and {len(z)} "
            "in z. For OLS, return d as z."
        )
    columns = {"y": _array("y", sample.y, (rows,)), **d, **z, **x}
    effects = None if sample.effects is None else admit_effects(sample.effects, rows, Choice())
    taken = ["cluster", *_named_codes(effects)]
    if len(columns) < 1 + len(d) + len(z) + len(x) or any(name in columns for name in taken):
        raise JaxivError(
            f"The design's covariates need names other than {', '.join(['y', *d, *z, *taken])}; got {', '.join(x)}."
        )
    nobs = jnp.asarray(rows) if sample.nobs is None else _array("nobs", sample.nobs, ())
    mask = jnp.ones(rows, bool) if sample.mask is None else _array("mask", sample.mask, (rows,))
    if mask.dtype != bool:
        raise JaxivError(f"The design's mask must be boolean; got {mask.dtype}.")
    weights = None if sample.weights is None else _array("weights", sample.weights, (rows,)).astype(float)
    if weights is not None and "weight" in columns:
        raise JaxivError("The design's weights take the name 'weight', so its covariates need other names.")
    present = mask if weights is None else mask & (weights != 0)
    masked = sample.nobs is not None or sample.mask is not None
    return Drawn(
        names=tuple(columns),
        columns=[column.astype(float) for column in columns.values()],
        layout=Layout(len(d), len(z), len(x)),
        form=Form(tuple(d), bool(x), sample.cluster is not None, effects is not None, masked),
        containers=tuple(map(_container, (sample.d, sample.z, sample.x))),
        cluster=cluster,
        num_clusters=num_clusters,
        effects=jax.tree.map(jnp.asarray, effects),
        weights=weights,
        present=present & (jnp.arange(rows, dtype=jnp.int32) < nobs),
        nobs=nobs,
        effect=_true_effect(sample.effect, len(d)),
    )


def _clusters(sample: Sample) -> tuple[Array, int]:
    """Return the codes and their number. Independent rows all have the code 0."""
    if sample.cluster is None:
        if sample.num_clusters is not None:
            raise JaxivError(
                "The design has num_clusters and no cluster. Return both, or for independent rows neither."
            )
        y = _array("y", sample.y)
        if y.ndim != 1 or y.size == 0:
            raise JaxivError(f"The design's y must be a vector; got shape {y.shape}.")
        return jnp.zeros(len(y), jnp.int32), 1
    cluster = _array("cluster", sample.cluster)
    if cluster.ndim != 1 or cluster.size == 0 or not jnp.issubdtype(cluster.dtype, jnp.integer):
        raise JaxivError(
            f"The design's cluster must be a vector of integer codes; got {cluster.dtype} of shape {cluster.shape}."
        )
    return cluster, check_integer("The design's num_clusters", sample.num_clusters, 2, MAX_ROWS)


def _true_effect(given: Any, treatments: int) -> Array:
    if given is None:
        raise JaxivError("The design must also return effect, the true value; see jaxiv.designs.Sample.")
    effect = _array("effect", given)
    if effect.shape not in ((), (treatments,)):
        raise JaxivError(
            f"The design's effect must be one number, or one for each column of d; got shape {effect.shape}."
        )
    return jnp.broadcast_to(effect.astype(float), (treatments,))


def _named_codes(effects: Effects | None) -> dict[str, Array]:
    return {} if effects is None else {f"fe{index + 1}": codes for index, codes in enumerate(effects.codes)}


def _container(columns: Any) -> str:
    if isinstance(columns, Mapping):
        return "named"
    return "matrix" if columns is not None and jnp.asarray(columns).ndim == 2 else "vector"


def _as_sample(returned: Any) -> Sample:
    if isinstance(returned, Sample):
        return returned
    if not isinstance(returned, Mapping):
        raise JaxivError(
            f"A design must return a jaxiv.designs.Sample, or a dict of its fields; got {type(returned).__name__}."
        )
    for name in returned:
        if name not in Sample._fields:
            raise JaxivError(f"The design returned {name!r}, which a Sample lacks.{suggest(name, Sample._fields)}")
    missing = [name for name in Sample._fields if name not in returned and name not in Sample._field_defaults]
    if missing:
        raise JaxivError(f"The design must also return {', '.join(missing)}; see jaxiv.designs.Sample.")
    return Sample(**returned)


def _array(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise JaxivError(f"The design's {name} must be an array of numbers; got {type(value).__name__}.") from error
    if jnp.iscomplexobj(array):
        raise JaxivError(f"The design's {name} must be real; got {array.dtype}.")
    if shape is not None and array.shape != shape:
        wanted = f"have shape {shape}, a value for each row" if shape else "be one number"
        raise JaxivError(f"The design's {name} must {wanted}; got shape {array.shape}.")
    return array


def _named_columns(name: str, value: Any, rows: int) -> dict[str, Array]:
    if value is None:
        return {}
    if isinstance(value, Mapping):
        return {str(label): _array(str(label), column, (rows,)) for label, column in value.items()}
    array = _array(name, value)
    if array.ndim == 2 and array.shape[0] == rows:
        return {f"{name}{index + 1}": array[:, index] for index in range(array.shape[1])}
    return {name: _array(name, array, (rows,))}
