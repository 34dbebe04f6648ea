"""Invents plausible detail: texture for wide holes, and grain for thin gaps."""
