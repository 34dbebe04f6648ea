"""The default method, which fills gaps so that each group of similar patches has a low rank."""
