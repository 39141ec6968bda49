"""How clusters are held, and the sums over them from which every statistic follows.

These rules keep offsets and units from changing a result, on every route:

- A typical value is subtracted from each column, and products are taken about a row or the mean of the same cluster.
  An offset then costs no digits, and a column that is constant in a cluster deviates by exactly zero.
- A column is collinear when what is left of it is within the error of the combination that isolates it: a share of
  each column's sum of squares, plus `rounding_ss` for the rounding in its values. Both scale with the column.
- Cross-products square the condition number. When that costs digits, or may have decided the rank, another pass is
  taken in coordinates that make the columns nearly orthogonal (`ClusterSample.basis`). float32 has no digits to win
  back, so there the core reports `PRECISION_LOST`.
- A jackknife replicate adds up the other clusters and subtracts nothing, so a dominant cluster leaves no error behind.
- Cluster codes follow the sorted labels, so draws do not depend on the order of rows.
"""
