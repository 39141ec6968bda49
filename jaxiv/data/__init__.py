"""Turning files, tables and formulas into checked arrays and their names."""
