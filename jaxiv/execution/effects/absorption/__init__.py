"""Absorbing fixed effects and varying slopes from NumPy columns, compiled or not."""

from jaxiv.execution.effects.absorption.solving import SolvedEffects, absorb_columns, solve_effects

__all__ = ["SolvedEffects", "absorb_columns", "solve_effects"]
