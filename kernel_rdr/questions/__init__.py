"""One file for each design function."""
