"""The interface of an engine, and what is built on that interface alone."""
