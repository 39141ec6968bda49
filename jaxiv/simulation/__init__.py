"""Designs and the Monte Carlo loop."""
