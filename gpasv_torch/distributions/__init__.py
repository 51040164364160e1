"""The law over orders. Knows nothing of utilities."""
