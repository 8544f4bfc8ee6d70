"""What every part shares: checks, subsets, precision, compiling, diagnostics, tables, files."""
