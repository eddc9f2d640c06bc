"""What users hold: a result, its estimates, and their tables and plots."""
