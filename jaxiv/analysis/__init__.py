"""Fits, comparisons and their labelled results."""
