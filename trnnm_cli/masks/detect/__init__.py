"""`--mask auto`: finding damage that a file does not declare."""
