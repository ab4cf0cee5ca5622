"""The surplus process and its ruin."""
