"""Finding, opening and safely writing files and pipes."""
