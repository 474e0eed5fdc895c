"""A spec's parameters from the evidence."""
