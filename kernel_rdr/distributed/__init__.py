"""The recursion on rows that lie on several workers. Importing its modules needs Dask."""
