"""Watching a running board: its telemetry, a screen for it, and a log of it."""
