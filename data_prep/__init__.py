"""Files and tables become a `Network`; a formula and a network become arrays. Imports no JAX."""

from data_prep.air_traffic import load_air_traffic
from data_prep.design.building import build_design
from data_prep.design.design import Design
from data_prep.errors import InputError
from data_prep.network.network import Network

__all__ = ["Design", "InputError", "Network", "build_design", "load_air_traffic"]
