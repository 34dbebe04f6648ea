"""Finds damage that a file does not declare, for `--mask auto` and `--mask specks`."""
