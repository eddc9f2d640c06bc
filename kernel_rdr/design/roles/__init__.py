"""What the columns of each role mean: arms, regimes, follow-up and panels."""
