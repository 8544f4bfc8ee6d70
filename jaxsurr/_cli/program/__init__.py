"""An external program as a model: its values in, its results out, and its journal."""
