"""User jobs: data, a model and an engine give a labelled result."""
