"""The engine for diffusions: a population of interacting particles."""
