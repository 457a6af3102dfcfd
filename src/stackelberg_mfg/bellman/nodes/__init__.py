"""The nodes of a table and one step between them: a finite chain, or a grid."""
