"""Coverage of each kind of 95% interval, and the size of the heterogeneity test: the tables of docs/inference.md.

    python benchmarks/coverage.py [--replications 1200] [--scan-replications 10000] [--seed 0]

Every number comes from the public interface, on samples of `jaxiv.designs.Equicorrelated`. The clusters are
homogeneous, so both estimators aim at the same effect. A set that inverts a test covers when the test of the true
effect does not reject. The first tables fit each sample by every method. The scan, which places the thresholds of the
warnings, needs CR0 alone, and so can take many more samples from `jaxiv.simulate`.
"""

import argparse
import math

import numpy as np
import pandas as pd

import jaxiv
from jaxiv.designs import Equicorrelated

FORMULA = "y ~ 1 | d ~ z"
EFFECT = 1.0
ALPHA = 0.05
SIZE = 20
MANY = 200
DRAWS = 1024  # so that 10 clusters are enumerated
METHODS = ("CR0", "CR1", "CR3", "AR CR0", "AR CR1", "Wild")


def design(clusters: int = MANY, concentration: float | None = None, **changes: object) -> Equicorrelated:
    """70% compliers, or as many as make the first-stage F about `concentration` whatever the number of clusters."""
    compliers = 0.7 if concentration is None else math.sqrt(concentration / (clusters * SIZE))
    settings = {"size": SIZE, "correlation": 0.2, "var_cluster": 0.25, "endogeneity": 0.95} | changes
    return Equicorrelated(clusters=clusters, complier_share=compliers, effect=EFFECT, **settings)


def varying_within(clusters: int) -> Equicorrelated:
    """The other clusters are assigned whole, and tell 2SFE nothing."""
    return design(correlation=[0.2] * clusters + ["cluster"] * (MANY - clusters))


def dominated(share: float) -> Equicorrelated:
    largest = round(share * MANY * SIZE)
    others = np.array_split(np.arange(MANY * SIZE - largest), MANY - 1)
    return design(size=[largest, *map(len, others)])


CASES = {
    **{
        (clusters, strength): design(clusters, concentration)
        for clusters in (10, 30, MANY)
        for strength, concentration in (("strong", None), ("weak", 2))
    },
    (MANY, "strong, varies within 8"): varying_within(8),
    (MANY, "strong, one has 25% of rows"): dominated(0.25),
}
SCAN = {
    **{f"{clusters} clusters": design(clusters) for clusters in (10, 20, 30, 50, MANY)},
    **{f"Instrument varies within {clusters}": varying_within(clusters) for clusters in (10, 20, 30)},
    **{f"One cluster has {share:.0%} of rows": dominated(share) for share in (0.2, 0.15, 0.1, 0.05)},
    **{f"Concentration {value}": design(concentration=value) for value in (5, 10, 20, 40)},
}


def replicate(data: pd.DataFrame, seed: int) -> list[dict] | None:
    """What each procedure finds in one sample; None if one of them is not identified."""
    try:
        results = {vcov: jaxiv.compare(FORMULA, data, "cluster", vcov=vcov) for vcov in METHODS[:3]}
    except jaxiv.JaxivError:
        return None
    test = results["CR0"].heterogeneity()
    if test.reason:
        return None
    ends = {vcov: result.tidy(ALPHA).to_numpy()[:, -2:] for vcov, result in results.items()}
    return [
        {
            "procedure": name,
            **{vcov: interval[at, 0] <= EFFECT <= interval[at, 1] for vcov, interval in ends.items()},
            "AR CR0": fit.anderson_rubin(null=EFFECT).pvalue >= ALPHA,
            "AR CR1": results["CR1"][name].anderson_rubin(null=EFFECT).pvalue >= ALPHA,
            "Wild": fit.wild_bootstrap(EFFECT, DRAWS, seed).pvalue >= ALPHA,
            "no CR3": np.isnan(ends["CR3"][at, 0]),
            "F": fit.first_stage().F,
            "warned": any("is doubtful" in note or "may be weak" in note for note in fit.notes),
            "rejected": test.pvalue < ALPHA,
        }
        for at, (name, fit) in enumerate(results["CR0"].items())
    ]


def percent(share: float, samples: int) -> str:
    """A share and its Monte Carlo standard error."""
    return f"{100 * share:.1f} ({100 * math.sqrt(share * (1 - share) / samples):.1f})"


def print_table(title: str, header: list[str], rows: list[list]) -> None:
    print(f"{title}, in percent (Monte Carlo standard error):\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def compare_methods(replications: int, seed: int) -> None:
    coverage, sizes = {"2sls": [], "2sfe": []}, []
    seeds = np.random.default_rng(seed).integers(2**62, size=(len(CASES), replications, 2)).tolist()
    for (case, chosen), pairs in zip(CASES.items(), seeds, strict=True):
        samples = [replicate(chosen.sample(seed=first), second) for first, second in pairs]
        found = pd.DataFrame([row for rows in samples if rows for row in rows])
        for name, one in found.groupby("procedure"):
            shares = [percent(one[method].mean(), len(one)) for method in METHODS]
            coverage[name].append([*case, f"{one['F'].median():.1f}", *shares, f"{100 * one['warned'].mean():.0f}"])
        sizes.append([*case, percent(one["rejected"].mean(), len(one)), samples.count(None), found["no CR3"].sum()])

    for name, rows in coverage.items():
        print_table(f"Coverage of {name.upper()}", ["Clusters", "Instrument", "Median F", *METHODS, "Warned"], rows)
    header = ["Clusters", "Instrument", "Rejected", "Samples left out", "Fits without CR3"]
    print_table("The heterogeneity test at the 5% level", header, sizes)


def scan(replications: int, seed: int) -> None:
    rows = []
    for case, chosen in SCAN.items():
        simulation = jaxiv.simulate(chosen, replications, seed, alpha=ALPHA, progress=False)
        table, defined = simulation.tidy(), np.isfinite(simulation.heterogeneity).sum()
        shares = map(percent, table["coverage"], replications - table["failed"])
        rows.append([case, *shares, percent(simulation.heterogeneity_rejection, defined)])
    print_table("Coverage of CR0", ["Design", "2SLS", "2SFE", "Heterogeneity test rejects"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=1200, help="0 skips the comparison of methods")
    parser.add_argument("--scan-replications", type=int, default=10_000, help="0 skips the scan")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.replications:
        compare_methods(options.replications, options.seed)
    if options.scan_replications:
        scan(options.scan_replications, options.seed)


if __name__ == "__main__":
    main()
