"""Running a model: fused, sharded, on the host, with a journal."""
