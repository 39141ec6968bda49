"""Parsing a formula into its terms. Nothing here knows the data."""
