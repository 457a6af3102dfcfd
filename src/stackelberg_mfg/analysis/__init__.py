"""From an optimum to a results section: what it gains, what it depends on, and where it holds."""
