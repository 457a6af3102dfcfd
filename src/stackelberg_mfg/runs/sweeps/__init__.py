"""Many jobs: their plan, launchers and sweepers."""
