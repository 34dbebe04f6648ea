"""Completes tensors with the paper's tensor-ring nuclear norm and its variants."""
