"""Whether an answer can be believed. Imports no solver."""
