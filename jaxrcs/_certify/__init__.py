"""Decides what may be claimed about a point."""
