"""Actuarial models: arrays in, arrays out."""
