"""Coverage of each kind of 95% interval, and the size of the heterogeneity test: the table of docs/inference.md.

    python benchmarks/coverage.py [--replications 1000] [--seed 0]

Every number comes from the public interface, on samples of `jaxiv.designs.Equicorrelated`. The clusters are
homogeneous, so both estimators aim at the same effect. A set that inverts a test covers when the test of the true
effect does not reject.
"""

import argparse
import math

import numpy as np
import pandas as pd

import jaxiv

FORMULA = "y ~ 1 | d ~ z"
EFFECT = 1.0
ALPHA = 0.05
SIZE = 20
DRAWS = 1024  # so that 10 clusters are enumerated
METHODS = ("CR0", "CR1", "CR3", "AR CR0", "AR CR1", "Wild")


def design(clusters: int, concentration: float | None = None, **changes: object) -> jaxiv.designs.Equicorrelated:
    """70% compliers, or as many as make the first-stage F about `concentration` whatever the number of clusters."""
    compliers = 0.7 if concentration is None else math.sqrt(concentration / (clusters * SIZE))
    settings = {"size": SIZE, "correlation": 0.2, "var_cluster": 0.25, "endogeneity": 0.95} | changes
    return jaxiv.designs.Equicorrelated(clusters=clusters, complier_share=compliers, effect=EFFECT, **settings)


CASES = {
    (10, "strong"): design(10),
    (10, "weak"): design(10, 2),
    (30, "strong"): design(30),
    (30, "weak"): design(30, 2),
    (50, "strong"): design(50),
    (200, "strong"): design(200),
    (200, "middling"): design(200, 15),
    (200, "weak"): design(200, 2),
    (200, "strong, varies within 8"): design(200, correlation=[0.2] * 8 + ["cluster"] * 192),
    (200, "strong, one has 25% of rows"): design(200, size=[995] + [15] * 199),
}


def covers(fit: jaxiv.Fit) -> bool:
    low, high = fit.confint(ALPHA).loc["d"]
    return bool(low <= EFFECT <= high)


def replicate(data: pd.DataFrame, seed: int) -> list[dict] | None:
    """What each procedure finds in one sample; None if one of them is not identified."""
    try:
        results = {vcov: jaxiv.compare(FORMULA, data, "cluster", vcov=vcov) for vcov in METHODS[:3]}
    except jaxiv.JaxivError:
        return None
    plain = results["CR0"]
    if plain.heterogeneity().reason:
        return None
    return [
        {
            "procedure": name,
            **{vcov: covers(result[name]) for vcov, result in results.items()},
            "AR CR0": fit.anderson_rubin(null=EFFECT).pvalue >= ALPHA,
            "AR CR1": results["CR1"][name].anderson_rubin(null=EFFECT).pvalue >= ALPHA,
            "Wild": fit.wild_bootstrap(EFFECT, DRAWS, seed).pvalue >= ALPHA,
            "no CR3": math.isnan(results["CR3"][name].se()["d"]),
            "F": fit.first_stage().F,
            "warned": any(note.startswith(("Large-sample", "Weak")) for note in fit.notes),
            "rejected": plain.heterogeneity().pvalue < ALPHA,
        }
        for name, fit in plain.items()
    ]


def percent(outcomes: pd.Series) -> str:
    """A share and its Monte Carlo standard error."""
    share = outcomes.mean()
    return f"{100 * share:.1f} ({100 * math.sqrt(share * (1 - share) / len(outcomes)):.1f})"


def print_table(header: list[str], rows: list[list]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    coverage, sizes = {"2sls": [], "2sfe": []}, []
    seeds = np.random.default_rng(options.seed).integers(2**62, size=(len(CASES), options.replications, 2)).tolist()
    for (case, chosen), pairs in zip(CASES.items(), seeds, strict=True):
        samples = [replicate(chosen.sample(seed=first), second) for first, second in pairs]
        found = pd.DataFrame([row for rows in samples if rows for row in rows])
        for name, one in found.groupby("procedure"):
            shares = [percent(one[method]) for method in METHODS]
            coverage[name].append([*case, f"{one['F'].median():.1f}", *shares, f"{100 * one['warned'].mean():.0f}"])
        sizes.append([*case, percent(one["rejected"]), samples.count(None), found["no CR3"].sum()])

    for name, rows in coverage.items():
        print(f"{name.upper()}, coverage in percent (Monte Carlo standard error):\n")
        print_table(["Clusters", "Instrument", "Median F", *METHODS, "Warned"], rows)
    print("The heterogeneity test at the 5% level:\n")
    print_table(["Clusters", "Instrument", "Rejected", "Samples left out", "Fits without CR3"], sizes)


if __name__ == "__main__":
    main()
