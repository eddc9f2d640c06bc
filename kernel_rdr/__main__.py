"""`python -m kernel_rdr`."""

from kernel_rdr.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
