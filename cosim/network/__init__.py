"""Networks as arrays, and the power flow."""
