"""The checks that every fit carries. Each is cheap, and allows for the dependence among relations."""
