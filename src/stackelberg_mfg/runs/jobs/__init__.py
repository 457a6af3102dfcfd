"""One job: its folder, its training and its signals."""
