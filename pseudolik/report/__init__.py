"""Summaries and tables, from the plain record of a fit."""
