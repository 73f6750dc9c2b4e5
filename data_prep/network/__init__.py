"""Tables become a `Network`."""
