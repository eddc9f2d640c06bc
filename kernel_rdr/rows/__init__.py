"""Where rows live: in this process, or in parts on Dask. The only code that builds graphs."""
