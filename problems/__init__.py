"""The gallery: one runnable file a problem."""
