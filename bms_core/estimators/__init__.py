"""The estimators in float32. Each has its own module, and a board loads only the one that its configuration names."""
