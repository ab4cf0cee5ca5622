"""The command line: one thin module per command. Nothing here loads JAX until a command runs."""
