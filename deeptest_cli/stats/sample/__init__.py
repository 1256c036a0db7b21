"""The rows under test: blocks, units, strata and covariates, and their decomposition."""
