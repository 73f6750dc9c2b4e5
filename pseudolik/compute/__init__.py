"""Devices, tiles, compiled kernels and the optimiser."""
