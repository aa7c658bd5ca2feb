"""From the jaxpr of a problem to its model."""
