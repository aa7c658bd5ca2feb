"""`ProxLinear`: a sequence of convex models of a problem with smooth rows."""
