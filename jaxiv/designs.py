"""Designs for `jaxiv.simulate`: the paper's two, one for its theorems, and the means to write your own."""

from jaxiv.simulation.custom import Custom
from jaxiv.simulation.design import Sample
from jaxiv.simulation.equicorrelated import Equicorrelated
from jaxiv.simulation.paper_designs import Heterogeneous, Homogeneous

__all__ = ["Custom", "Equicorrelated", "Heterogeneous", "Homogeneous", "Sample"]
