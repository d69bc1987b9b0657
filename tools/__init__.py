"""For maintainers: validation runs, benchmarks and the recipes of the built-in cells."""
