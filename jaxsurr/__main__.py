"""`python -m jaxsurr` is the `jaxsurr` command."""

from jaxsurr._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
