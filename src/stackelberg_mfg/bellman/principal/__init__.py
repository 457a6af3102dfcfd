"""The principal's policies, and her search among them."""
