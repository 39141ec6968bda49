"""Turning a formula's terms and a table into checked, named arrays."""
