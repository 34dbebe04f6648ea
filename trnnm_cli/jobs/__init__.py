"""One file from start to end; batches; studies."""
