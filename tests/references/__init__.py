"""Independent solutions of time-discretised games. They import nothing from the library."""
