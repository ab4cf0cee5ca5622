"""Engines that serve any `Model`: optimisers, Laplace, bootstrap, NUTS, SVI and propagation."""
