"""From a mask specification to the samples that are missing."""
