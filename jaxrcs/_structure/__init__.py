"""Reads a problem's jaxpr once, and tells the methods what can be cached and split."""
