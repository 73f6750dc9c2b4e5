"""`Results`, and what it computes."""
