"""The jobs done to a board: flashing it, testing it in the loop, and measuring it."""
