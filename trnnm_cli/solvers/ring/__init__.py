"""Tensor-ring nuclear norm minimisation (Yu et al., 2019)."""
