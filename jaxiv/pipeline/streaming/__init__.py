"""Estimating on data that come in batches, in one pass or two."""
