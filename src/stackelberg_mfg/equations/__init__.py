"""What a game states, as every engine sees it."""
