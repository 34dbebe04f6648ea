"""Completes tensors with other published methods, for comparison with the paper's."""
