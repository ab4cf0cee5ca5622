"""The one-year asset-liability model of a non-life insurer."""
