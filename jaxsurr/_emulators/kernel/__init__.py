"""The paper's emulator: the truncated Db-ANOVA sum over estimated cross-partials."""
