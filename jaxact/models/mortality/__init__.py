"""Mortality models and life tables."""
