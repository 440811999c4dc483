"""A portfolio as arrays, and the thresholds that it can answer for. Every route starts here."""
