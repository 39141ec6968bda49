"""Files, tables and formulas, turned into checked arrays and their names."""
