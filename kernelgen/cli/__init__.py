"""Thin commands and plots."""
