"""Value at risk, expected shortfall, stop-loss premiums and allocation, by simulation."""
