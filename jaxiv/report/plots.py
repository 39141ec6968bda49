"""Plots: estimates with their intervals, clusters' estimates against their weights, and the paper's Figure 1."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxiv.errors import JaxivError, import_extra
from jaxiv.report.conclusion import leading_terms
from jaxiv.report.escaping import legible

# from the Okabe-Ito palette, which colour-blind readers can tell
POOLED_COLOUR = "#D55E00"
WITHIN_COLOUR = "#0072B2"

_BINS = 60

_MOST_POINTS = 3000  # beyond this, points hide one another and a density says more
_TAIL = 0.02  # of the absolute weight, at each end


def new_axes(ax: Any = None, *, columns: int = 1, size: tuple[float, float] = (7, 4)) -> Any:
    """Find the axes to draw on.

    Args:
        ax: The caller's, or None for a new figure.
        columns: Of a new figure.
        size: Its width and height, in inches.

    Returns:
        The axes: an array of them if a new figure has several columns.

    >>> new_axes(columns=2).shape
    (2,)
    """
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", extra="plot", feature="Plotting")
    return pyplot.subplots(1, columns, figsize=size, layout="constrained")[1]


def literal(text: object) -> str:
    r"""Keep matplotlib from reading a user's label as mathematics.

    Args:
        text: The label.

    Returns:
        It on one line, with its dollar signs escaped.

    >>> print(literal("US$ per CA$"))
    US\$ per CA\$
    """
    return legible(str(text)).replace("$", r"\$")


def plot_estimates(record: Mapping[str, Any], ax: Any = None, terms: Mapping[str, str] | None = None) -> Any:
    """Draw a row for each procedure and term, with its estimate and Wald interval.

    Args:
        record: The `to_dict` of a fit or a comparison.
        ax: The matplotlib axes to draw on, or None for a new figure.
        terms: Those to draw, with what to call each. By default the treatments, or for OLS the slopes.

    Returns:
        The axes.

    >>> import jaxiv
    >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
    >>> plot_estimates(jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").to_dict()).get_xlabel()
    'Coefficient of d, with its 95% interval'
    """
    ax = new_axes(ax)
    terms = terms or {term: term for term in leading_terms(record)}
    rows = [row for row in record["estimates"] if row["term"] in terms]
    for at, row in enumerate(rows):
        colour = WITHIN_COLOUR if "fe" in row["procedure"] else POOLED_COLOUR
        ax.plot(np.array([row["conf_low"], row["conf_high"]], float), [at, at], color=colour, linewidth=2)
        ax.plot(np.array([row["estimate"]], float), [at], "o", color=colour)
    if len(terms) == 1:
        labels = [row["procedure"] for row in rows]
    else:
        labels = [f"{row['procedure']}: " * (record["kind"] == "compare") + terms[row["term"]] for row in rows]
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(rows)), map(literal, labels))
    ax.set_ylim(len(rows) - 0.5, -0.5)
    subject = f"Coefficient of {next(iter(terms.values()))}" if len(terms) == 1 else "Coefficient"
    ax.set_xlabel(literal(f"{subject}, with its {100 * (1 - record['alpha']):.10g}% interval"))
    return ax


def plot_statistics(statistics: np.ndarray, *, critical: float, ax: Any = None) -> Any:
    """Draw a histogram of t statistics, with the standard normal density that holds for homogeneous clusters.

    Args:
        statistics: One for each replication; NaN where it is undefined.
        critical: The test's critical value, which is marked on both sides.
        ax: The matplotlib axes to draw on, or None for a new figure.

    Returns:
        The axes.

    >>> plot_statistics(np.array([-1.0, 0.0, 1.0, 4.0]), critical=1.96).get_title()
    'mean 1.00, 25.0% reject'
    """
    defined = statistics[np.isfinite(statistics)]
    if not defined.size:
        raise JaxivError("There is nothing to plot: the heterogeneity test is undefined in every replication.")
    ax = new_axes(ax, size=(6, 4))
    low = min(defined.min(), -4.0)
    high = max(defined.max(), 4.0)
    ax.hist(defined, bins=_BINS, range=(low, high), density=True, color=WITHIN_COLOUR, alpha=0.6, label="replications")
    grid = np.linspace(-4, 4, 161)
    ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1, label="standard normal")
    for side, label in ((-1, "critical values"), (1, None)):
        ax.axvline(side * critical, ymax=0.8, color=POOLED_COLOUR, linestyle="--", linewidth=1, label=label)
    ax.margins(y=0.3)
    ax.set_xlabel("t statistic of 2SLS less 2SFE")
    ax.set_ylabel("density")
    ax.set_title(f"mean {defined.mean():z.2f}, {np.mean(np.abs(defined) > critical):.1%} reject")
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_panels(statistics: Mapping[float, np.ndarray], *, critical: float, axes: Any = None) -> Any:
    """Draw a histogram for each degree of heterogeneity, side by side.

    Args:
        statistics: The replications' t statistics, by the design's delta.
        critical: The test's critical value.
        axes: One for each histogram, or None for a new figure.

    Returns:
        The axes.

    >>> len(plot_panels({0: np.array([-1.0, 1.0]), 1: np.array([2.0, 3.0])}, critical=1.96))
    2
    """
    axes = new_axes(axes, columns=len(statistics), size=(4 * len(statistics), 3.6))
    if np.shape(axes) != (len(statistics),):
        raise JaxivError(f"axes must be a sequence of {len(statistics)} matplotlib axes; got shape {np.shape(axes)}.")
    for ax, (delta, values) in zip(axes, statistics.items(), strict=True):
        plot_statistics(values, critical=critical, ax=ax)
        ax.set_title(rf"$\delta$ = {delta:g}: {ax.get_title()}")
    for ax in axes[1:]:
        ax.get_legend().remove()
    return axes


def _range(weight: np.ndarray, wald: np.ndarray, estimates: list[float]) -> tuple[float, float]:
    """Where nearly all the weight is. A cluster with a tiny first stage has a wild estimate, and little weight."""
    order = np.argsort(wald)
    mass = np.cumsum(np.abs(weight[order]))
    ends = [*wald[order][np.searchsorted(mass, [_TAIL * mass[-1], (1 - _TAIL) * mass[-1]])], *estimates]
    low = min(ends)
    high = max(ends)
    margin = 0.3 * (high - low) or 0.1 * abs(high) or 1.0
    return low - margin, high + margin


def plot_cluster_estimates(weight: np.ndarray, wald: np.ndarray, estimates: Mapping[str, float], ax: Any = None) -> Any:
    """Draw each cluster's own estimate against its weight in 2SFE.

    Args:
        weight: One for each cluster.
        wald: The clusters' Wald estimates. Those that are NaN are only counted.
        estimates: Canonical 2SLS and then 2SFE, by name.
        ax: The matplotlib axes to draw on, or None for a new figure.

    Returns:
        The axes.

    >>> weight, wald = np.array([0.5, 0.5, 0.0]), np.array([1.0, 2.0, np.nan])
    >>> plot_cluster_estimates(weight, wald, {"2sls": 1.2, "2sfe": 1.5}).get_title("left")
    '3 clusters, 1 without an estimate'
    """
    ax = new_axes(ax)
    defined = ~np.isnan(wald)
    weight = weight[defined]
    wald = wald[defined]
    low, high = _range(weight, wald, list(estimates.values()))
    inside = (low <= wald) & (wald <= high)
    if len(wald) > _MOST_POINTS:
        cells = ax.hexbin(weight[inside], wald[inside], gridsize=60, bins="log", mincnt=1, cmap="cividis_r")
        ax.figure.colorbar(cells, ax=ax, label="Clusters")
    else:
        ax.scatter(weight[inside], wald[inside], s=20, color="0.25", alpha=0.55, linewidths=0)
        for edge, beyond, marker in ((low, wald < low, "v"), (high, wald > high, "^")):
            ax.plot(weight[beyond], np.full(beyond.sum(), edge), marker, color="0.25", alpha=0.55, clip_on=False)
    for (name, value), colour, style in zip(
        estimates.items(), (POOLED_COLOUR, WITHIN_COLOUR), ("--", "-"), strict=True
    ):
        ax.axhline(value, color=colour, linestyle=style, label=f"{name} = {value:.4g}", zorder=2 + (style == "--"))
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_ylim(low, high)
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    ax.set_xlabel("The cluster's weight in 2SFE")
    ax.set_ylabel("The cluster's own Wald estimate")
    ax.legend(loc="upper right")
    unseen = {"beyond the axis": int(np.sum(~inside)), "without an estimate": int(np.sum(~defined))}
    counts = [f"{len(defined):,} clusters", *(f"{count:,} {what}" for what, count in unseen.items() if count)]
    ax.set_title(", ".join(counts), loc="left", fontsize="medium", pad=10)
    return ax
