"""What to estimate, as a `Design` of NumPy arrays. Each design function has a file."""
