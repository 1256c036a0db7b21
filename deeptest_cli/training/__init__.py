"""Fitting a feature network."""
