"""Tables and the roles of their columns, turned into a `Design`. NumPy only, on the host."""
