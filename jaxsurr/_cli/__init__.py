"""The `jaxsurr` command, and the files it reads and writes."""
