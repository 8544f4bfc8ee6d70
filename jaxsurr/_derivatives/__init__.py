"""Cross-partials at a point, and their autodiff ground truth."""
