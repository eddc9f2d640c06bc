"""The `kernel-rdr` command. Only `commands` imports the library, so `--help` is quick."""
