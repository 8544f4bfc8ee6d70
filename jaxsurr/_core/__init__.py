"""What every part shares: checks, subsets, warnings, the status line and the file container."""
