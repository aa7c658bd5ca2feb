"""Random objectives, on which every claim of a solve is compared with Clarabel."""
