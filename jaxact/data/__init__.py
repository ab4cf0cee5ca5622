"""Readers, labelled containers and the bundled examples."""
