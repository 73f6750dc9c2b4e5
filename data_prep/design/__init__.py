"""A formula and a network become arrays."""
