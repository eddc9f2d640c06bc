"""Whether the data support an estimate: overlap, balance, and the spread of the weights."""
