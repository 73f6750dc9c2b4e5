"""Fits that take the relations one at a time."""
