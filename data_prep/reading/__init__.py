"""Bytes and foreign frames become pandas tables."""
