"""Segments whose parameters come from one population."""
