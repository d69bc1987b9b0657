"""Schwunk's two parallel particle filters, for SOC and for SOH, in fixed point."""
