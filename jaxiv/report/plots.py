"""Plots of estimates, event studies, binned means, bootstrap draws and simulated test statistics.

Each draws on the matplotlib axes that it is given, or on a new figure if they are None, and returns the axes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxiv.errors import JaxivError, import_extra
from jaxiv.report.conclusion import leading_terms
from jaxiv.report.escaping import legible
from jaxiv.report.values import Record, format_number, format_percent

# Colour-blind readers can tell these apart; they are from the Okabe-Ito palette.
_POOLED_COLOUR = "#D55E00"
_WITHIN_COLOUR = "#0072B2"
_COLOURS = (_WITHIN_COLOUR, _POOLED_COLOUR, "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
_MARKERS = "osD^vPX<"  # they tell the fits apart in black and white
_ZERO_LINE = {"color": "0.6", "linewidth": 0.8, "zorder": 0}

_BINS = 60
_LINE = 64  # about how many characters fit across a figure
_DIGIT_WIDTH = 0.58  # of the font's size, given that a label is allowed one character more than it has
_FENCE = 4  # interquartile ranges beyond the quartiles; a single wild draw would flatten every violin
_MOST_POINTS = 3000  # beyond this, points hide one another and a density says more
_TAIL = 0.02  # the share of the clusters' absolute weight that may lie beyond each end of the axis


def plot_estimates(record: Record, ax: Any = None, terms: Mapping[str, str] | None = None) -> Any:
    """Draw a row for each procedure and term of a fit or a comparison, with its estimate and Wald interval.

    `terms` maps those to draw to their labels. By default they are the treatments, or for OLS the slopes.
    """
    ax = _axes_or_new(ax)
    terms = terms or {term: term for term in leading_terms(record)}
    rows = [row for row in record["estimates"] if row["term"] in terms]
    for position, row in enumerate(rows):
        colour = _colour_of(row["procedure"])
        ax.plot(np.array([row["conf_low"], row["conf_high"]], float), [position, position], color=colour, linewidth=2)
        ax.plot(np.array([row["estimate"]], float), [position], "o", color=colour)
    if len(terms) == 1:
        labels = [row["procedure"] for row in rows]
    elif record["kind"] == "compare":
        labels = [f"{row['procedure']}: {terms[row['term']]}" for row in rows]
    else:
        labels = [terms[row["term"]] for row in rows]
    ax.axvline(0, **_ZERO_LINE)
    ax.set_yticks(range(len(rows)), map(_literal, labels))
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(_interval_label(next(iter(terms.values())) if len(terms) == 1 else None, record["alpha"]))
    return ax


def plot_coefficients(
    series: Mapping[str, Mapping[str, Record]], rows: Sequence[str], term: str | None, alpha: float, ax: Any
) -> Any:
    """Draw named series of estimates side by side in each of the `rows`. `term` is one that all share."""
    height = 1.0 + len(rows) * (0.2 + 0.14 * len(series)) + 0.3 * (len(series) > 1)
    ax = _axes_or_new(ax, size=(6, min(height, 30)))
    for at, (estimates, shift) in enumerate(zip(series.values(), _shifts(len(series)), strict=True)):
        positions = np.array([rows.index(row) for row in estimates]) + shift
        estimate, low, high = _with_intervals(list(estimates.values()))
        ax.hlines(positions, low, high, color=_style(at)["color"], linewidth=1.4)
        ax.plot(estimate, positions, **_style(at))
    ax.axvline(0, **_ZERO_LINE)
    ax.set_yticks(range(len(rows)), map(_literal, rows))
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.set_xlabel(_interval_label(term, alpha))
    return _finished(ax, list(series))


def plot_event_study(
    series: Mapping[str, Mapping[Any, Record | None]],
    periods: Sequence[Any],
    time: str,
    term: str | None,
    alpha: float,
    ax: Any,
) -> Any:
    """Draw named series of estimates by period, in which None is the base. Numbers keep their spacing."""
    ax = _axes_or_new(ax, size=(6.5, 3.8))
    are_numbers = all(isinstance(period, float) for period in periods)
    ticks = np.array(periods if are_numbers else range(len(periods)), float)
    places = dict(zip(periods, ticks, strict=True))
    step = np.diff(ticks).min() if len(ticks) > 1 else 1.0
    for at, (estimates, shift) in enumerate(zip(series.values(), step * _shifts(len(series)), strict=True)):
        rows = {places[period] + shift: row for period, row in estimates.items() if row is not None}
        positions = sorted(rows)
        estimate, low, high = _with_intervals([rows[position] for position in positions])
        ax.vlines(positions, low, high, color=_style(at)["color"], linewidth=1.4)
        ax.plot(positions, estimate, **_style(at))
        for base in (period for period, row in estimates.items() if row is None):
            ax.plot([places[base] + shift], [0.0], markerfacecolor="white", **_style(at))
    ax.axhline(0, **_ZERO_LINE)
    texts = [_signed(f"{period:.10g}") if are_numbers else _literal(str(period)) for period in periods]
    bases = [places[period] for estimates in series.values() for period, row in estimates.items() if row is None]
    characters = _characters_across(ax)
    width = (np.ptp(ticks) + step) * (max(map(len, texts)) + 1) / characters  # of a label, in the axis's units
    shown = _with_room(ticks, bases[0] if bases else ticks[0], width)
    ax.set_xticks(ticks[shown], [texts[at] for at in shown])
    ax.set_xlim(ticks[0] - 0.6 * step, ticks[-1] + 0.6 * step)
    ax.set_xlabel(_literal(time))
    label = _interval_label(term, alpha)
    ax.set_ylabel(label.replace(", with its", ",\nwith its") if term else label)
    return _finished(ax, list(series))


def plot_bins(
    bins: np.ndarray, means: Sequence[float], slopes: Sequence[float], names: Sequence[str], axes: Any
) -> Any:
    """Draw the bins' means of the treatment and of the outcome against the instrument's, which are the first column."""
    axes = _axes_or_new(axes, columns=2, size=(8, 3.5))
    if np.shape(axes) != (2,):
        raise JaxivError(f"axes must be a sequence of 2 matplotlib axes; got shape {np.shape(axes)}.")
    ends = bins[[0, -1], 0]
    for column, (ax, title, slope) in enumerate(zip(axes, ("First stage", "Reduced form"), slopes, strict=True), 1):
        ax.plot(bins[:, 0], bins[:, column], **_style(0))
        ax.plot(ends, means[column] + slope * (ends - means[0]), color=_POOLED_COLOUR, linewidth=1.2, zorder=1)
        ax.set_xlabel(_literal(names[0]))
        ax.set_ylabel(_literal(names[column]))
        ax.set_title(f"{title}: slope {_signed(format_number(slope, 3))}", loc="left", fontsize="medium")
        ax.locator_params(nbins=6)
        _finished(ax, [])
    return axes


def plot_draws(violins: Mapping[str, tuple[np.ndarray, float, float]], term: str, alpha: float, ax: Any) -> Any:
    """Draw a violin of the bootstrap draws of a term's coefficient, for each procedure.

    `violins` has each procedure's draws, its estimate, and the half-length of its interval at the level 1 - `alpha`.
    """
    ax = _axes_or_new(ax, size=(8, 4.2))
    hidden = 0
    for position, (procedure, (draws, estimate, margin)) in enumerate(violins.items()):
        finite = draws[np.isfinite(draws)]
        shown = _inside_fences(finite)
        if len(finite) > 1 and np.ptp(shown) > 0:
            hidden += len(finite) - len(shown)
            (body,) = ax.violinplot(shown, [position], widths=0.8, showextrema=False)["bodies"]
            body.set(facecolor=_colour_of(procedure), alpha=0.45)
        ax.errorbar([position], [estimate], [margin], fmt="o", color="black", markerfacecolor="white", capsize=4)
    ax.axhline(0, **_ZERO_LINE)
    ax.set_xticks(range(len(violins)), list(violins))
    ax.set_xlim(-0.6, len(violins) - 0.4)
    ax.set_ylabel(_literal(f"Coefficient of {term}"))
    caption = f"Bootstrap draws, with the estimates and their {format_percent(1 - alpha)} cluster-robust intervals"
    if hidden == 1:
        caption += "\n1 outlying draw is not shown"
    elif hidden:
        caption += f"\n{hidden:,} outlying draws are not shown"
    ax.set_xlabel(caption)
    return ax


def plot_cluster_estimates(weight: np.ndarray, wald: np.ndarray, estimates: Mapping[str, float], ax: Any = None) -> Any:
    """Draw each cluster's own Wald estimate against its weight in 2SFE. Those that are NaN are only counted.

    `estimates` has canonical 2SLS and then 2SFE, by name.
    """
    ax = _axes_or_new(ax)
    defined = ~np.isnan(wald)
    weight = weight[defined]
    wald = wald[defined]
    low, high = _axis_limits(weight, wald, list(estimates.values()))
    inside = (low <= wald) & (wald <= high)
    if len(wald) > _MOST_POINTS:
        cells = ax.hexbin(weight[inside], wald[inside], gridsize=60, bins="log", mincnt=1, cmap="cividis_r")
        ax.figure.colorbar(cells, ax=ax, label="Clusters")
    else:
        ax.scatter(weight[inside], wald[inside], s=20, color="0.25", alpha=0.55, linewidths=0)
        for edge, beyond, marker in ((low, wald < low, "v"), (high, wald > high, "^")):
            ax.plot(weight[beyond], np.full(beyond.sum(), edge), marker, color="0.25", alpha=0.55, clip_on=False)
    (pooled_name, pooled), (within_name, within) = estimates.items()
    ax.axhline(pooled, color=_POOLED_COLOUR, linestyle="--", label=f"{pooled_name} = {pooled:.4g}", zorder=3)
    ax.axhline(within, color=_WITHIN_COLOUR, linestyle="-", label=f"{within_name} = {within:.4g}", zorder=2)
    ax.axvline(0, **_ZERO_LINE)
    ax.set_ylim(low, high)
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    ax.set_xlabel("The cluster's weight in 2SFE")
    ax.set_ylabel("The cluster's own Wald estimate")
    ax.legend(loc="upper right")
    title = f"{len(defined):,} clusters"
    if not inside.all():
        title += f", {np.sum(~inside):,} beyond the axis"
    if not defined.all():
        title += f", {np.sum(~defined):,} without an estimate"
    ax.set_title(title, loc="left", fontsize="medium", pad=10)
    return ax


def plot_statistics(statistics: np.ndarray, *, critical: float, ax: Any = None) -> Any:
    """Draw a histogram of simulated t statistics, with the standard normal density of homogeneous clusters."""
    defined = statistics[np.isfinite(statistics)]
    if not defined.size:
        raise JaxivError("There is nothing to plot: the heterogeneity test is undefined in every replication.")
    ax = _axes_or_new(ax, size=(6, 4))
    low = min(defined.min(), -4.0)
    high = max(defined.max(), 4.0)
    ax.hist(defined, bins=_BINS, range=(low, high), density=True, color=_WITHIN_COLOUR, alpha=0.6, label="replications")
    grid = np.linspace(-4, 4, 161)
    ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1, label="standard normal")
    for value, label in ((-critical, "critical values"), (critical, None)):
        ax.axvline(value, ymax=0.8, color=_POOLED_COLOUR, linestyle="--", linewidth=1, label=label)
    ax.margins(y=0.3)
    ax.set_xlabel("t statistic of 2SLS less 2SFE")
    ax.set_ylabel("density")
    ax.set_title(f"mean {defined.mean():z.2f}, {np.mean(np.abs(defined) > critical):.1%} reject")
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_panels(statistics: Mapping[float, np.ndarray], *, critical: float, axes: Any = None) -> Any:
    """Draw the paper's Figure 1: a histogram of t statistics for each value of the design's delta, side by side."""
    axes = _axes_or_new(axes, columns=len(statistics), size=(4 * len(statistics), 3.6))
    if np.shape(axes) != (len(statistics),):
        raise JaxivError(f"axes must be a sequence of {len(statistics)} matplotlib axes; got shape {np.shape(axes)}.")
    for ax, (delta, values) in zip(axes, statistics.items(), strict=True):
        plot_statistics(values, critical=critical, ax=ax)
        ax.set_title(rf"$\delta$ = {delta:g}: {ax.get_title()}")
    for ax in axes[1:]:
        ax.get_legend().remove()
    return axes


def _axes_or_new(ax: Any, *, columns: int = 1, size: tuple[float, float] = (7, 4)) -> Any:
    """Return the caller's axes, or those of a new figure whose `size` is in inches."""
    if ax is not None:
        if not all(hasattr(panel, "axvline") for panel in (np.ravel(ax) if columns > 1 else [ax])):
            raise JaxivError(f"{'axes' if columns > 1 else 'ax'} must be matplotlib axes, or None; got {ax!r:.60}.")
        return ax
    pyplot = import_extra("matplotlib.pyplot", extra="plot", feature="Plotting")
    _, axes = pyplot.subplots(1, columns, figsize=size, layout="constrained")
    return axes


def _style(at: int) -> dict[str, Any]:
    """Return how the points of the series at this place are drawn."""
    colour = _COLOURS[at % len(_COLOURS)]
    return {"color": colour, "marker": _MARKERS[at % len(_MARKERS)], "markersize": 5, "linestyle": "none"}


def _shifts(count: int) -> np.ndarray:
    """Return the offsets that set so many series side by side within one unit."""
    return (np.arange(count) - (count - 1) / 2) * min(0.22, 0.7 / count)


def _characters_across(ax: Any) -> float:
    """Return about how many characters of the tick labels fit across the axes."""
    points = 72 * ax.bbox.width / ax.figure.dpi
    return float(points / (_DIGIT_WIDTH * ax.xaxis.get_major_ticks(1)[0].label1.get_fontsize()))


def _with_room(ticks: np.ndarray, anchor: float, gap: float) -> list[int]:
    """Return the places of the ticks that keep a gap between them, going outwards from the anchor."""
    kept: list[int] = []
    for at in np.argsort(abs(ticks - anchor)).tolist():
        if (abs(ticks[kept] - ticks[at]) >= gap).all():
            kept.append(at)
    return sorted(kept)


def _signed(number: str) -> str:
    return number.replace("-", "\N{MINUS SIGN}")


def _with_intervals(rows: Sequence[Record]) -> np.ndarray:
    return np.array([[row[key] for row in rows] for key in ("estimate", "conf_low", "conf_high")], float)


def _interval_label(term: str | None, alpha: float) -> str:
    subject = f"Coefficient of {term}" if term else "Coefficient"
    return _literal(f"{subject}, with its {format_percent(1 - alpha)} interval")


def _finished(ax: Any, names: Sequence[str]) -> Any:
    """Open the frame, and name several series above it, where the legend hides none of them."""
    ax.spines[["top", "right"]].set_visible(False)
    if len(names) > 1:
        from matplotlib.lines import Line2D

        handles = [Line2D([], [], **_style(at)) for at in range(len(names))]
        across = max(_LINE // (max(map(len, names)) + 8), 1)
        layout = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": across, "handletextpad": 0.1}
        ax.legend(handles, list(map(_literal, names)), frameon=False, **layout)
    return ax


def _literal(label: str) -> str:
    """Keep matplotlib from reading a user's label as mathematics."""
    return legible(label).replace("$", r"\$")


def _colour_of(procedure: str) -> str:
    return _WITHIN_COLOUR if "fe" in procedure else _POOLED_COLOUR


def _inside_fences(draws: np.ndarray) -> np.ndarray:
    if not draws.size:
        return draws
    low, high = np.quantile(draws, [0.25, 0.75])
    reach = _FENCE * (high - low)
    return draws[(draws >= low - reach) & (draws <= high + reach)]


def _axis_limits(weight: np.ndarray, wald: np.ndarray, estimates: list[float]) -> tuple[float, float]:
    """Span nearly all the weight. A cluster with a tiny first stage has a wild estimate, and little weight."""
    order = np.argsort(wald)
    mass = np.cumsum(np.abs(weight[order]))
    tails = np.searchsorted(mass, [_TAIL * mass[-1], (1 - _TAIL) * mass[-1]])
    shown = [*wald[order][tails], *estimates]
    low = min(shown)
    high = max(shown)
    margin = 0.3 * (high - low) or 0.1 * abs(high) or 1.0
    return low - margin, high + margin
