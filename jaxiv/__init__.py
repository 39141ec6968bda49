"""Instrumental-variable estimation with clustered data, in JAX."""

from jaxiv.errors import JaxivError

__version__ = "0.1.0"
__all__ = ["JaxivError"]
