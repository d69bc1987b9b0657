"""The speed and memory targets, side by side in one run."""
