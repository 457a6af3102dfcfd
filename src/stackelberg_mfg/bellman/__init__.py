"""Dynamic programming on finitely many states, or on a grid."""
