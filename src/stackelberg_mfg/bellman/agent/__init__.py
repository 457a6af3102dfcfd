"""One agent's problem against a frozen population, and her best response."""
