"""Formulas for the parameters of any model."""
