"""Fixed effects on the host: absorbing them, their leverage, and fitting them again in a resample."""
