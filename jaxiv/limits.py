"""Sizes past which jaxiv refuses at once, before allocating. docs/limits.md lists them."""

MAX_COLUMNS = 2_000  # outcomes, treatments, instruments and covariates, after factors are expanded
MAX_FORMULA_LENGTH = 50_000  # characters
MAX_FORMULA_DEPTH = 30  # nested brackets
MAX_ROWS = 2**31 - 1  # held in memory at once; row and cluster numbers are 32-bit
MAX_DRAWS = 10_000_000  # bootstrap draws, or replications of a simulation
MAX_DRAWN_VALUES = 250_000_000  # bootstrap draws times the coefficients kept of each
MAX_SEED = 2**63 - 1
