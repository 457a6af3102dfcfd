"""The engine for finite games: the law is carried forward exactly."""
