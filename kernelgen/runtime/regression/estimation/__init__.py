"""Estimates a spec's parameters, such as a wave speed, by maximising the evidence."""
