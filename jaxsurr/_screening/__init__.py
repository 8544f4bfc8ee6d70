"""The paper's indices: main effects and bounds on total effects, from derivatives."""
