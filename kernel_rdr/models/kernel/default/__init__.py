"""Learning the default kernel: its inputs, its steps, and its parameters."""
