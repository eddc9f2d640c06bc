"""What to estimate, and the plan that builds it on any part of the rows."""
