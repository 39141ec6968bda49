"""Designs, the Monte Carlo loop, and planning before any data exist."""
