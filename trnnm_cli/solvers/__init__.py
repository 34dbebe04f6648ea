"""Pure numerics: no files, no printing."""
