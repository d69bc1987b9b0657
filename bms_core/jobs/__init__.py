"""Slow work, which `Bms.idle` runs between steps. docs/power.md describes it."""
