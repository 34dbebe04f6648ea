"""Low rank on groups of similar patches."""
