"""The `kernel-rdr` command. Only `commands` imports PyTorch, so help and errors are quick."""
