"""The names and labels of a model's outputs, and how results show themselves."""
