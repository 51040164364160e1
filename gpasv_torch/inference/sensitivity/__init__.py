"""How values depend on priorities that are uncertain."""
