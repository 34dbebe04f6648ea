"""What happens to one input: masking, restoring, scoring and drawing."""
